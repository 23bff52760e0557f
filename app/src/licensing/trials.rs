//! Starting a trial: a new key with one license, whose first seat the applicant takes.

use std::net::IpAddr;

use ledger_domain::brand::{Brand, CatalogEntry, Scope};
use ledger_domain::license_key::{KeyCommand, LicenseKey};
use ledger_domain::trial::{Applicant, Mark};
use ledger_domain::vault::{ActivationValue, Kind};
use ledger_domain::{Country, Digest, KeyId, LicenseId, Metadata, ProductId, Refusal};
use ledger_store::{
    Budget, Charge, Command, Constraint, Error, Result, Store, StreamId, UnitOfWork, Vault, WriteContext,
    Writer,
};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::activation::{Activate, NewActivation, Requester, TakenSeat};
use super::issuing::DrawnKey;
use super::leases::SeatLeases;
use super::views::ActivationView;
use crate::LicenseRow;
use crate::identity::Holder;

/// How many earlier devices are compared for each component. One that so many share identifies none of them.
const DEVICES_COMPARED_MAX: u32 = 20;

pub struct NewTrial {
    /// Without one, that of the holder's API key.
    pub product_slug: Option<String>,
    pub applicant: Applicant,
}

pub struct StartedTrial {
    pub license: LicenseRow,
    pub activation: ActivationView,
}

/// Starts trials for installed products.
#[derive(Clone)]
pub struct Trials {
    writer: Writer,
    vault: Vault,
    leases: SeatLeases,
    budget: Budget<Uuid>,
}

impl Trials {
    pub(crate) fn new(store: &Store, leases: &SeatLeases, budget: &Budget<Uuid>) -> Self {
        Self {
            writer: store.writer.clone(),
            vault: store.vault.clone(),
            leases: leases.clone(),
            budget: budget.clone(),
        }
    }

    /// `address` pays for the trial from its budget.
    pub async fn start(
        &self,
        holder: &Holder,
        brand: &Brand,
        new: NewTrial,
        address: IpAddr,
    ) -> Result<StartedTrial> {
        let NewTrial { product_slug, applicant } = new;
        let named = match (product_slug, holder.scope().and_then(Scope::implied_product)) {
            _ if !holder.sees(brand.id) => {
                return Err(Refusal::BrandNotFound { brand: brand.slug.clone() }.into());
            }
            (Some(slug), _) => brand.product(&slug)?,
            (None, Some(id)) => brand.product_by_id(id)?,
            (None, None) => return Err(Refusal::invalid("product_slug")("is required".to_owned()).into()),
        };
        // Before the marks are read, so that a caller who may not use the product learns nothing of its trials.
        named.require_access(holder.scope())?;

        // There is no key yet, so the instance stands for the caller whose `Idempotency-Key` this is.
        let (caller, spender) = (id_of(applicant.instance.normalized()), id_of(&address.to_string()));
        let mut context = holder.write_context(brand.id, KeyId(caller));
        context.request.idempotency =
            context.request.idempotency.map(|idempotency| idempotency.charged_to(spender));
        let command =
            StartTrial { named: named.id, applicant, scope: holder.scope(), country: holder.country() };
        let software = brand.entry(named);
        let start = || self.start_if_first(context, &software, command.clone(), spender);
        let outcome = match self.writer.idempotent(&context, start()).await {
            // Another request has just left one of these marks. It may have been the first copy of this one.
            Err(Error::Taken(Constraint::Vault)) => self.writer.idempotent(&context, start()).await,
            // Likewise, a first copy may have committed between the search for its record and that for the marks.
            Err(Error::Refused(Refusal::TrialAlreadyUsed)) => {
                self.writer.idempotent(&context, async { Err(Refusal::TrialAlreadyUsed.into()) }).await
            }
            outcome => outcome,
        };
        let TrialSeat { key, seat, value } = outcome?;
        if let Some(until) = seat.leased_until() {
            self.leases.start(&seat.license, seat.activation.id, until).await?;
        }
        Ok(StartedTrial { license: seat.license.clone(), activation: seat.into_view(key, value) })
    }

    async fn start_if_first(
        &self,
        context: WriteContext,
        software: &CatalogEntry,
        command: StartTrial,
        spender: Uuid,
    ) -> Result<TrialSeat> {
        // An edition may have had trials of its own before it became one.
        let products = software.other_editions.iter().chain([&software.id]);
        let marks = products
            .flat_map(|product| command.applicant.marks(*product))
            .map(|mark| serde_json::to_string(&mark));
        let found = self
            .vault
            .alike(Kind::TrialMark, &marks.collect::<Result<Vec<_>, _>>()?, DEVICES_COMPARED_MAX)
            .await?;
        let earlier =
            found.iter().map(|value| serde_json::from_str(value)).collect::<Result<Vec<Mark>, _>>()?;
        command.applicant.require_first_trial(software, &earlier)?;
        let charge = Charge { budget: self.budget.clone(), spender, units: 1 };
        self.writer.write_within_budgets(context, command, vec![charge]).await
    }
}

fn id_of(text: &str) -> Uuid {
    let Digest(hash) = Digest::sha256(&[text.as_bytes()]);
    Uuid::from_bytes(std::array::from_fn(|index| hash[index]))
}

#[derive(Serialize, Deserialize)]
struct TrialSeat {
    key: String,
    seat: TakenSeat,
    value: ActivationValue,
}

#[derive(Clone)]
struct StartTrial {
    named: ProductId,
    applicant: Applicant,
    scope: Option<Scope>,
    country: Option<Country>,
}

impl Command for StartTrial {
    type Outcome = TrialSeat;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<TrialSeat> {
        let brand = work.brand()?;
        let product = Box::new(brand.entry(brand.trial_product(brand.product_by_id(self.named)?)?));
        let Applicant { instance, components, email } = self.applicant.clone();
        let key = DrawnKey::draw(work)?;
        key.issue(work, email.as_ref())?;
        let store = |mark| work.put_in_vault(key.id, Kind::TrialMark, serde_json::to_string(&mark)?);
        let marks =
            self.applicant.marks(product.software_id()).into_iter().map(store).collect::<Result<_>>()?;
        work.execute::<LicenseKey>(
            key.id,
            KeyCommand::StartTrial { license_id: LicenseId(Uuid::now_v7()), product, marks },
        )?;

        let new = NewActivation { instance, product_slug: None, metadata: Metadata::default(), components };
        let requester = Requester::KeyHolder(self.scope);
        let mut seat =
            Activate::new((key.id, key.record.id, &key.value), new, requester, self.country).decide(work)?;
        let value = seat.value.take().ok_or(Refusal::ActivationNotFound)?;
        Ok(TrialSeat { key: key.value.key, seat, value })
    }
}
