//! Erasing a customer's personal data.
//!
//! Each step finds the streams that mention the address and runs their erasure commands. The write path deletes the
//! vault records that the resulting events erase, so a step itself deletes only working state, such as sessions and
//! Stripe's payloads. Every step can be repeated, so a retry finishes an erasure that was interrupted.

use std::sync::Arc;

use cqrs_es::Aggregate;
use ledger_domain::erasure::{DataSubject, Mention};
use ledger_domain::license_key::{ErasureGround, KeyCommand, LicenseKey};
use ledger_domain::organization::{Organization, OrganizationCommand};
use ledger_domain::vault::{Lookup, email_lookup};
use ledger_domain::{Email, KeyId, OrganizationId};
use ledger_projections::queries::{KeysetPage, organizations};
use ledger_store::{Command, Database, Execute, Result, Store, StreamId, UnitOfWork, WriteContext, Writer};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::mentions::next_mentions;
use crate::identity::{Manager, erase_sign_ins};

/// Keeps each write short, however many keys a customer has.
pub(super) const STREAMS_AT_ONCE: u32 = 50;

/// How much one request erased.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Erasure {
    pub license_keys: usize,
    pub licenses: usize,
    pub memberships: usize,
    /// Stripe's ids of the subscriptions that someone else still pays for a key that is now erased.
    pub subscriptions_still_billing: Vec<String>,
}

/// Erases customers.
#[derive(Clone)]
pub struct Erasures {
    pub(super) writer: Writer,
    pub(super) database: Database,
}

impl Erasures {
    pub(crate) fn new(store: &Store) -> Self {
        Self { writer: store.writer.clone(), database: store.database.clone() }
    }

    /// Erases the customer at this brand alone.
    pub async fn erase_customer(
        &self,
        manager: &Manager,
        customer: &Email,
        ground: Option<ErasureGround>,
    ) -> Result<Erasure> {
        let (context, address) = (manager.write_context(), email_lookup(customer.as_str()));
        let steps = async {
            let (step, mut erasure) = (context.without_idempotency(), Erasure::default());
            // First, since a retry finds purchases through the keys and memberships.
            let paid_by_others = self.erase_payer(step, address).await?;
            let memberships = self.all_mentions(step, Organization::TYPE, address).await?;
            let member_ids = memberships.iter().map(|(_, mention)| mention.record).collect();
            let subject = Arc::new(DataSubject { member_ids, ground });
            // Erase memberships last: a retry needs them to find the organizations' keys.
            self.erase_keys(step, address, &subject, &mut erasure).await?;
            for (stream, Mention { record: member_id, .. }) in memberships {
                self.erase_unused_keys(step, OrganizationId(stream), &subject, &mut erasure).await?;
                let erase =
                    Execute::<Organization>::new(stream, OrganizationCommand::EraseMember { member_id });
                erasure.memberships += usize::from(self.writer.write(step, erase).await?);
            }
            erasure.subscriptions_still_billing = self.of_erased_keys(context.brand, paid_by_others).await?;
            erase_sign_ins(&self.database, context.brand, address).await?;
            self.writer.store_outcome(context, Ok(erasure)).await
        };
        self.writer.idempotent(&context, steps).await
    }

    /// Erases the key of a trial that was started without an address, which no address can find.
    pub async fn erase_anonymous_key(
        &self,
        manager: &Manager,
        key: impl Future<Output = Result<KeyId>>,
        ground: Option<ErasureGround>,
    ) -> Result<Erasure> {
        let context = manager.write_context();
        let erase = async {
            let mut erasure = Erasure::default();
            erasure.count(
                &self
                    .writer
                    .write(context.without_idempotency(), EraseAnonymousKey(key.await?, ground))
                    .await?,
            );
            self.writer.store_outcome(context, Ok(erasure)).await
        };
        self.writer.idempotent(&context, erase).await
    }

    async fn erase_keys(
        &self,
        context: WriteContext,
        address: Lookup,
        subject: &Arc<DataSubject>,
        erasure: &mut Erasure,
    ) -> Result<()> {
        let mut after = Uuid::nil();
        loop {
            let find = async |db: &mut _| {
                next_mentions(db, context.brand, LicenseKey::TYPE, address, after, STREAMS_AT_ONCE).await
            };
            let (found, subject) = (self.database.run("mentions", find).await?, subject.clone());
            let Some((_, last)) = found.last() else { return Ok(()) };
            after = last.record.0;
            erasure.count(&self.writer.write(context, EraseFromKeys { found, subject }).await?);
        }
    }

    /// Erases the organization's keys that were kept for its members after their customer was erased, if no other
    /// member remains.
    async fn erase_unused_keys(
        &self,
        context: WriteContext,
        organization: OrganizationId,
        subject: &Arc<DataSubject>,
        erasure: &mut Erasure,
    ) -> Result<()> {
        let mut keyset = KeysetPage { after: None, limit: STREAMS_AT_ONCE };
        loop {
            let find =
                async |db: &mut _| organizations::keys_without_customer(db, organization, keyset).await;
            let (keys, subject) = (self.database.run("mentions", find).await?, subject.clone());
            let Some(last) = keys.last() else { return Ok(()) };
            keyset.after = Some(last.0);
            erasure.count(&self.writer.write(context, EraseUnusedKeys { keys, subject }).await?);
        }
    }

    pub(super) async fn all_mentions(
        &self,
        context: WriteContext,
        stream_type: &str,
        address: Lookup,
    ) -> Result<Vec<(Uuid, Mention)>> {
        let mut all = Vec::<(Uuid, Mention)>::new();
        loop {
            let after = all.last().map_or(Uuid::nil(), |(_, last)| last.record.0);
            let find = async |db: &mut _| {
                next_mentions(db, context.brand, stream_type, address, after, STREAMS_AT_ONCE).await
            };
            match self.database.run("mentions", find).await? {
                found if found.is_empty() => return Ok(all),
                found => all.extend(found),
            }
        }
    }
}

impl Erasure {
    fn count(&mut self, licenses_by_key: &[usize]) {
        self.license_keys += licenses_by_key.len();
        self.licenses += licenses_by_key.iter().sum::<usize>();
    }
}

/// Its outcome is the number of licenses on each key that was erased whole.
struct EraseFromKeys {
    /// Each mention, with the id of its key.
    found: Vec<(Uuid, Mention)>,
    subject: Arc<DataSubject>,
}

impl Command for EraseFromKeys {
    type Outcome = Vec<usize>;

    fn streams(&self) -> Vec<StreamId> {
        self.found.iter().map(|(key, _)| StreamId::of::<LicenseKey>(*key)).collect()
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<Vec<usize>> {
        let mut erased = Vec::new();
        for (id, mention) in &self.found {
            let rule =
                |key: &_, organization: Option<&_>| self.subject.erase_from(key, organization, mention);
            erased.extend(erase(work, KeyId(*id), rule)?);
        }
        Ok(erased)
    }
}

/// Its outcome is as that of [`EraseFromKeys`].
struct EraseUnusedKeys {
    keys: Vec<KeyId>,
    subject: Arc<DataSubject>,
}

impl Command for EraseUnusedKeys {
    type Outcome = Vec<usize>;

    fn streams(&self) -> Vec<StreamId> {
        self.keys.iter().map(|key| StreamId::of::<LicenseKey>(*key)).collect()
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<Vec<usize>> {
        let rule =
            |_: &_, organization: Option<&_>| Vec::from_iter(self.subject.erase_unless_shared(organization));
        self.keys.iter().filter_map(|id| erase(work, *id, rule).transpose()).collect()
    }
}

/// Its outcome is as that of [`EraseFromKeys`].
struct EraseAnonymousKey(KeyId, Option<ErasureGround>);

impl Command for EraseAnonymousKey {
    type Outcome = Vec<usize>;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::of::<LicenseKey>(self.0)]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<Vec<usize>> {
        work.state::<LicenseKey>(self.0)?.require_erasable_alone()?;
        erase(work, self.0, |_, _| vec![KeyCommand::Erase(self.1)]).map(Vec::from_iter)
    }
}

/// Executes the commands that `rule` gives for a key and its organization. Returns the key's number of licenses if
/// they erase it whole.
fn erase(
    work: &mut UnitOfWork,
    id: KeyId,
    rule: impl Fn(&LicenseKey, Option<&Organization>) -> Vec<KeyCommand>,
) -> Result<Option<usize>> {
    let before = work.state::<LicenseKey>(id)?.clone();
    let organization = before.organization().map(|id| work.state::<Organization>(id)).transpose()?;
    for command in rule(&before, organization) {
        work.execute::<LicenseKey>(id, command)?;
    }
    Ok((!before.is_erased() && work.state::<LicenseKey>(id)?.is_erased()).then_some(before.licenses.len()))
}
