//! One-time codes that are mailed to prove an address. Each limit is enforced by one statement on Postgres's clock,
//! so it holds across nodes.

use std::num::NonZeroU32;
use std::time::Duration;

use ledger_domain::vault::email_lookup;
use ledger_domain::{BrandId, Email, Refusal};
use ledger_store::{Database, Error, LazyKey, Result, Store};
use ring::hmac;
use sqlx::PgConnection;

use super::{Identity, StaffLogin};
use crate::catalog::Brands;

pub const CODE_SECONDS: u32 = 600;
const TRIES_MAX: i32 = 5;
const DAY: Duration = Duration::from_secs(86_400);

/// The one thing that a code can be redeemed for. The variant's name is stored.
#[derive(Clone, Copy, Debug, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum CodePurpose {
    SignIn,
    /// To the console. It is for no one brand, since a person can work at several.
    StaffSignIn,
    /// Freeing the seat with this id.
    Deactivation(uuid::Uuid),
}

impl CodePurpose {
    fn name(self) -> &'static str {
        self.into()
    }

    fn target_id(self) -> uuid::Uuid {
        match self {
            Self::SignIn | Self::StaffSignIn => uuid::Uuid::nil(),
            Self::Deactivation(activation) => activation,
        }
    }
}

pub struct MailedCode {
    /// The address in the folded form in which it is compared. Mail to another spelling could reach another person.
    pub to: Email,
    pub code: String,
}

/// Makes and redeems the codes.
#[derive(Clone)]
pub struct MailedCodes {
    database: Database,
    brands: Brands,
    key: LazyKey<hmac::Key>,
}

impl MailedCodes {
    pub(crate) fn new(store: &Store, brands: &Brands) -> Self {
        Self {
            database: store.database.clone(),
            brands: brands.clone(),
            key: LazyKey::new(&store.keys, |keys| {
                Ok(hmac::Key::new(hmac::HMAC_SHA256, &keys.secret("codes.key")?))
            }),
        }
    }

    /// Makes a code for the caller to mail. It replaces the address's earlier code for this brand and purpose.
    ///
    /// `per_day` is a budget of codes that may be spent at once and refills evenly. With five tries for each code,
    /// it also bounds guessing.
    pub async fn issue(
        &self,
        brand: BrandId,
        email: &Email,
        purpose: CodePurpose,
        per_day: NonZeroU32,
    ) -> Result<MailedCode> {
        let to = Email::parse(&email.folded()).map_err(Refusal::invalid("email"))?;
        let code = format!("{:06}", rand::random_range(0..1_000_000));
        let cost = DAY / per_day.get();
        let sql = "INSERT INTO live.mailed_codes AS old (address, purpose, brand, code, tries, expires_at, refilled_at) \
            VALUES ($1, $2, $3, $4, 0, now() + make_interval(secs => $5), now() + make_interval(secs => $6)) \
            ON CONFLICT (address, purpose, brand) DO UPDATE SET code = excluded.code, tries = 0, \
                expires_at = excluded.expires_at, \
                refilled_at = greatest(old.refilled_at, clock_timestamp()) + make_interval(secs => $6) \
            WHERE old.refilled_at + make_interval(secs => $6) <= clock_timestamp() + interval '24 hours'";
        let store = sqlx::query(sql)
            .bind(email_lookup(email.as_str()))
            .bind(purpose.name())
            .bind(brand.0)
            .bind(self.code_hash(email, purpose, &code)?)
            .bind(f64::from(CODE_SECONDS))
            .bind(cost.as_secs_f64());
        let stored =
            self.database.run("new_code", async |db: &mut PgConnection| store.execute(db).await).await?;
        if stored.rows_affected() == 0 {
            return Err(Error::RateLimited { what: "codes for this email address", retry_after: cost });
        }
        Ok(MailedCode { to, code })
    }

    /// Checks a code and, if it is right, spends it. Without a brand, the try counts against every brand's code for
    /// the address.
    pub async fn redeem(
        &self,
        brand: Option<BrandId>,
        email: Email,
        purpose: CodePurpose,
        code: &str,
    ) -> Result<Identity> {
        let brand = self.spend(brand, &email, purpose, code).await?;
        Ok(Identity { brand: self.brands.get(brand).await?, email })
    }

    /// Every address gets one, so that its budget does not tell who is on the staff.
    pub async fn issue_for_staff(&self, email: &Email, per_day: NonZeroU32) -> Result<MailedCode> {
        self.issue(BrandId::default(), email, CodePurpose::StaffSignIn, per_day).await
    }

    pub async fn redeem_for_staff(&self, email: Email, code: &str) -> Result<StaffLogin> {
        self.spend(None, &email, CodePurpose::StaffSignIn, code).await?;
        Ok(StaffLogin { email, issuer: None })
    }

    async fn spend(
        &self,
        brand: Option<BrandId>,
        email: &Email,
        purpose: CodePurpose,
        code: &str,
    ) -> Result<BrandId> {
        let code: String = code.split_whitespace().collect();
        let sql = "WITH open AS MATERIALIZED (SELECT brand FROM live.mailed_codes \
                WHERE address = $1 AND purpose = $2 AND brand = coalesce($3, brand) \
                AND code IS NOT NULL AND tries < $5 AND expires_at > now() ORDER BY brand FOR UPDATE), \
            tried AS (UPDATE live.mailed_codes SET tries = tries + 1, code = nullif(code, $4) \
                WHERE address = $1 AND purpose = $2 AND brand IN (SELECT brand FROM open) RETURNING brand, code) \
            SELECT brand FROM tried WHERE code IS NULL";
        let attempt = sqlx::query_scalar(sql)
            .bind(email_lookup(email.as_str()))
            .bind(purpose.name())
            .bind(brand.map(|brand| brand.0))
            .bind(self.code_hash(email, purpose, &code)?)
            .bind(TRIES_MAX);
        let proven =
            self.database.run("redeem_code", async |db: &mut PgConnection| attempt.fetch_optional(db).await);
        let brand = proven.await?.ok_or_else(|| {
            Refusal::unauthorized("The code is wrong, used, expired, or locked after five wrong tries")
        })?;
        Ok(BrandId(brand))
    }

    pub(crate) fn load_key(&self) -> Result<()> {
        self.key.get().map(drop)
    }

    /// An HMAC, since a plain hash of six digits is reversed by trying them all.
    fn code_hash(&self, email: &Email, purpose: CodePurpose, code: &str) -> Result<Vec<u8>> {
        let message = format!("{} {} {} {code}", purpose.name(), purpose.target_id(), email.folded());
        Ok(hmac::sign(self.key.get()?, message.as_bytes()).as_ref().to_vec())
    }
}
