//! Erasing a customer's personal data.
//!
//! Each step finds the streams that mention the address and runs their erasure commands. The write path deletes the
//! vault records that the resulting events erase, so a step itself deletes only working state, such as sessions and
//! Stripe's payloads. Every step can be repeated, so a retry finishes an erasure that was interrupted.

use std::collections::BTreeMap;
use std::sync::Arc;

use cqrs_es::Aggregate;
use ledger_domain::brand::{Brand, BrandCommand, StaffCommand};
use ledger_domain::erasure::{DataSubject, Mention};
use ledger_domain::license_key::{ErasureGround, KeyCommand, LicenseKey};
use ledger_domain::organization::{Organization, OrganizationCommand};
use ledger_domain::vault::{Lookup, email_lookup};
use ledger_domain::{Email, KeyId, OrganizationId};
use ledger_projections::queries::people;
use ledger_projections::queries::{KeysetPage, organizations};
use ledger_store::{
    Command, Database, Execute, Jobs, Result, Store, StreamId, UnitOfWork, Vault, WriteContext, Writer,
};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::mentions::next_mentions;
use crate::identity::{Manager, erase_sign_ins, staff_id};
use crate::notifications::erase_sent_mails;

/// Keeps each write short, however many keys a customer has.
pub(super) const STREAMS_AT_ONCE: u32 = 50;

/// How much one request erased or, in a dry run, would erase.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Erasure {
    pub license_keys: usize,
    pub licenses: usize,
    /// Keys that work on for an organization or a later owner, and lose only what is this person's.
    pub license_keys_kept: usize,
    /// Keys on which the address had been corrected. They lose that alone.
    pub corrected_addresses: usize,
    pub memberships: usize,
    /// Those that lose their buyer.
    pub purchases: usize,
    /// They had left the brand's staff, and histories no longer name them.
    pub was_staff: bool,
    /// Stripe's ids of the subscriptions that someone else still pays for a key that is now erased.
    pub subscriptions_still_billing: Vec<String>,
}

/// Erases customers.
#[derive(Clone)]
pub struct Erasures {
    pub(super) writer: Writer,
    pub(super) database: Database,
    vault: Vault,
    jobs: Jobs,
}

impl Erasures {
    pub(crate) fn new(store: &Store) -> Self {
        Self {
            writer: store.writer.clone(),
            database: store.database.clone(),
            vault: store.vault.clone(),
            jobs: store.jobs.clone(),
        }
    }

    /// Erases the customer at this brand alone.
    pub async fn erase_customer(
        &self,
        manager: &Manager,
        customer: &Email,
        ground: Option<ErasureGround>,
    ) -> Result<Erasure> {
        let context = manager.write_context();
        let steps = async {
            let address = email_lookup(customer.as_str());
            let earlier = self.addresses_beside(manager, customer).await?;
            let earlier = Vec::from_iter(earlier.iter().map(|email| email_lookup(email.as_str()).to_vec()));
            let erasure = self.erase_person(context.without_idempotency(), customer, ground).await?;
            erase_sent_mails(&self.database, context.brand, address, &earlier).await?;
            erase_sign_ins(&self.database, context.brand, address).await?;
            self.jobs.erase_from_outcomes(context.brand, customer).await?;
            self.writer.store_outcome(context, Ok(erasure)).await
        };
        self.writer.idempotent(&context, steps).await
    }

    /// All the addresses of the customer's keys, some of which may be erased with them.
    pub async fn addresses_beside(&self, manager: &Manager, customer: &Email) -> Result<Vec<Email>> {
        let address = email_lookup(customer.as_str());
        let read = async |db: &mut _| people::addresses_beside(db, manager.brand.id, &address).await;
        Ok(self
            .database
            .run("person", read)
            .await?
            .iter()
            .filter_map(|text| Email::parse(text).ok())
            .collect())
    }

    /// What [`Erasures::erase_customer`] would answer now. It takes the same steps, and writes nothing.
    pub async fn preview(&self, manager: &Manager, customer: &Email) -> Result<Erasure> {
        self.erase_person(manager.write_context().dry_run(), customer, None).await
    }

    /// Erases the key of a trial that was started without an address, which no address can find.
    pub async fn erase_anonymous_key(
        &self,
        manager: &Manager,
        key: impl Future<Output = Result<KeyId>>,
        ground: Option<ErasureGround>,
        is_dry_run: bool,
    ) -> Result<Erasure> {
        let context = if is_dry_run { manager.write_context().dry_run() } else { manager.write_context() };
        let erase = async {
            let keys = self
                .writer
                .write(context.without_idempotency(), EraseAnonymousKey(key.await?, ground))
                .await?;
            self.writer.store_outcome(context, Ok(Erasure::of(&keys))).await
        };
        self.writer.idempotent(&context, erase).await
    }

    async fn erase_person(
        &self,
        context: WriteContext,
        customer: &Email,
        ground: Option<ErasureGround>,
    ) -> Result<Erasure> {
        let (address, mut keys) = (email_lookup(customer.as_str()), ErasedKeys::default());
        // First, since a retry finds purchases through the keys and memberships.
        let (purchases, paid_by_others) = self.erase_payer(context, address).await?;
        let mentions = self.all_mentions(context, Organization::TYPE, address).await?;
        let member_ids = mentions.iter().map(|(_, mention)| mention.record).collect();
        let (subject, mut memberships) = (Arc::new(DataSubject { member_ids, ground }), 0);
        // Erase memberships last: a retry needs them to find the organizations' keys.
        self.erase_keys(context, address, &subject, &mut keys).await?;
        for (stream, Mention { record: member_id, .. }) in mentions {
            self.erase_unused_keys(context, OrganizationId(stream), &subject, &mut keys).await?;
            let erase = Execute::<Organization>::new(stream, OrganizationCommand::EraseMember { member_id });
            memberships += usize::from(self.writer.write(context, erase).await?);
        }
        let mut was_staff = false;
        if let Some(staff_id) = staff_id(&self.vault, context.brand, customer).await? {
            let erase = BrandCommand::Staff(StaffCommand::EraseIfRemoved { staff_id });
            was_staff = self.writer.write(context, Execute::<Brand>::new(context.brand, erase)).await?;
        }
        let subscriptions_still_billing = self.of_erased_keys(context.brand, paid_by_others, &keys).await?;
        Ok(Erasure { memberships, purchases, was_staff, subscriptions_still_billing, ..Erasure::of(&keys) })
    }

    async fn erase_keys(
        &self,
        context: WriteContext,
        address: Lookup,
        subject: &Arc<DataSubject>,
        erased: &mut ErasedKeys,
    ) -> Result<()> {
        let mut after = Uuid::nil();
        loop {
            let find = async |db: &mut _| {
                next_mentions(db, context.brand, LicenseKey::TYPE, address, after, STREAMS_AT_ONCE).await
            };
            let (found, subject) = (self.database.run("mentions", find).await?, subject.clone());
            let Some((_, last)) = found.last() else { return Ok(()) };
            after = last.record.0;
            erased.merge(self.writer.write(context, EraseFromKeys { found, subject }).await?);
        }
    }

    /// Erases the organization's keys that were kept for its members after their customer was erased, if no other
    /// member remains.
    async fn erase_unused_keys(
        &self,
        context: WriteContext,
        organization: OrganizationId,
        subject: &Arc<DataSubject>,
        erased: &mut ErasedKeys,
    ) -> Result<()> {
        let mut keyset = KeysetPage { after: None, limit: STREAMS_AT_ONCE };
        loop {
            let find =
                async |db: &mut _| organizations::keys_without_customer(db, organization, keyset).await;
            let (keys, subject) = (self.database.run("mentions", find).await?, subject.clone());
            let Some(last) = keys.last() else { return Ok(()) };
            keyset.after = Some(last.0);
            erased.merge(self.writer.write(context, EraseUnusedKeys { keys, subject }).await?);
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
    fn of(ErasedKeys(keys): &ErasedKeys) -> Self {
        let mut erasure = Self::default();
        for loss in keys.values() {
            match loss {
                Loss::Address => erasure.corrected_addresses += 1,
                Loss::PersonalData => erasure.license_keys_kept += 1,
                Loss::Whole { licenses } => {
                    erasure.license_keys += 1;
                    erasure.licenses += licenses;
                }
            }
        }
        erasure
    }
}

/// What a key lost, from least to most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
enum Loss {
    Address,
    PersonalData,
    Whole { licenses: usize },
}

/// The keys that lost anything.
#[derive(Default, Serialize)]
pub(super) struct ErasedKeys(BTreeMap<KeyId, Loss>);

impl ErasedKeys {
    pub fn is_whole(&self, id: KeyId) -> bool {
        matches!(self.0.get(&id), Some(Loss::Whole { .. }))
    }

    fn add(&mut self, id: KeyId, loss: Loss) {
        let known = self.0.entry(id).or_insert(loss);
        *known = loss.max(*known);
    }

    fn merge(&mut self, Self(more): Self) {
        more.into_iter().for_each(|(id, loss)| self.add(id, loss));
    }

    /// Executes the commands that `rule` gives for a key and its organization, and notes the result.
    fn erase(
        &mut self,
        work: &mut UnitOfWork,
        id: KeyId,
        loss_if_kept: Loss,
        rule: impl Fn(&LicenseKey, Option<&Organization>) -> Vec<KeyCommand>,
    ) -> Result<()> {
        let before = work.state::<LicenseKey>(id)?.clone();
        let organization = before.organization().map(|id| work.state::<Organization>(id)).transpose()?;
        for command in rule(&before, organization) {
            if work.execute::<LicenseKey>(id, command)? {
                let is_whole = work.state::<LicenseKey>(id)?.is_erased();
                self.add(
                    id,
                    if is_whole { Loss::Whole { licenses: before.licenses.len() } } else { loss_if_kept },
                );
            }
        }
        Ok(())
    }
}

struct EraseFromKeys {
    /// Each mention, with the id of its key.
    found: Vec<(Uuid, Mention)>,
    subject: Arc<DataSubject>,
}

impl Command for EraseFromKeys {
    type Outcome = ErasedKeys;

    fn streams(&self) -> Vec<StreamId> {
        self.found.iter().map(|(key, _)| StreamId::of::<LicenseKey>(*key)).collect()
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<ErasedKeys> {
        let mut erased = ErasedKeys::default();
        for (id, mention) in &self.found {
            let rule =
                |key: &_, organization: Option<&_>| self.subject.erase_from(key, organization, mention);
            let was_corrected = work.state::<LicenseKey>(KeyId(*id))?.tenure_of(mention.record).is_none();
            erased.erase(
                work,
                KeyId(*id),
                if was_corrected { Loss::Address } else { Loss::PersonalData },
                rule,
            )?;
        }
        Ok(erased)
    }
}

struct EraseUnusedKeys {
    keys: Vec<KeyId>,
    subject: Arc<DataSubject>,
}

impl Command for EraseUnusedKeys {
    type Outcome = ErasedKeys;

    fn streams(&self) -> Vec<StreamId> {
        self.keys.iter().map(|key| StreamId::of::<LicenseKey>(*key)).collect()
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<ErasedKeys> {
        let rule =
            |_: &_, organization: Option<&_>| Vec::from_iter(self.subject.erase_unless_shared(organization));
        let mut erased = ErasedKeys::default();
        self.keys.iter().try_for_each(|id| erased.erase(work, *id, Loss::PersonalData, rule))?;
        Ok(erased)
    }
}

struct EraseAnonymousKey(KeyId, Option<ErasureGround>);

impl Command for EraseAnonymousKey {
    type Outcome = ErasedKeys;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::of::<LicenseKey>(self.0)]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<ErasedKeys> {
        work.state::<LicenseKey>(self.0)?.require_erasable_alone()?;
        let mut erased = ErasedKeys::default();
        erased.erase(work, self.0, Loss::PersonalData, |_, _| vec![KeyCommand::Erase(self.1)])?;
        Ok(erased)
    }
}
