//! Getting a key to its customer: correcting their address and name, and mailing the key again.

use ledger_domain::license_key::{CustomerCommand, KeyCommand, LicenseKey};
use ledger_domain::organization::{Organization, OrganizationCommand};
use ledger_domain::vault::{Kind, email_lookup};
use ledger_domain::{Email, KeyId, OrganizationId, Refusal, VaultId, VaultRef, text};
use ledger_projections::queries::{keys, people};
use ledger_store::{Command, Execute, Result, StreamId, UnitOfWork};

use super::Licenses;
use super::issuing::put_address_in_vault;
use super::key_values::{KeyValues, write_with_key_values};
use super::reason::put_reason_in_vault;
use crate::customers::{member_id, member_record};
use crate::identity::Agent;

/// `None` leaves a value as it is.
#[derive(Clone, Default)]
pub struct Correction {
    pub email: Option<Email>,
    /// `Some(None)` clears it.
    pub name: Option<Option<String>>,
    pub reason: Option<String>,
}

impl Licenses {
    /// The customer's place in the key's organization moves to the new address too, or they could not reach the key.
    /// Returns whether it did.
    pub async fn correct_customer(
        &self,
        agent: &Agent,
        id: KeyId,
        mut correction: Correction,
    ) -> Result<bool> {
        let context = agent.write_context();
        let correct = async {
            let (key, old_address) = self.key_of_brand(agent, id).await?;
            let name = self.vault.value(key.issued.and_then(|issued| issued.name)).await?;
            correction.name.take_if(|new| new.as_deref().map(str::trim) == name.as_deref());
            let old_address = old_address.and_then(|address| Email::parse(&address).ok());
            let mut membership = None;
            if let (Some(organization), Some(old), Some(new)) =
                (key.organization(), &old_address, &correction.email)
                && let Some(old_id) = member_id(&self.vault, organization, old).await?
            {
                let successor_id = member_id(&self.vault, organization, new).await?;
                let lookup = email_lookup(old.as_str());
                let read = async |db: &mut _| people::has_other_key(db, organization, id, &lookup).await;
                let has_other_key = self.database.run("person", read).await?;
                membership = Some(Membership {
                    organization,
                    address: old.clone(),
                    member_id: old_id,
                    successor_id,
                    has_other_key,
                });
            }
            let command = |values| CorrectCustomer {
                id,
                values,
                correction: correction.clone(),
                membership: membership.clone(),
            };
            write_with_key_values(&self.writer, &self.database, context, id, command).await
        };
        self.writer.idempotent(&context, correct).await
    }

    /// Queues the mail, whether or not the brand mails its customers otherwise.
    pub async fn mail_key(&self, agent: &Agent, id: KeyId) -> Result<()> {
        self.key_of_brand(agent, id).await?;
        let command = Execute::<LicenseKey>::new(id, KeyCommand::Customer(CustomerCommand::MailKey));
        self.writer.write_idempotent(agent.write_context(), command).await.map(drop)
    }

    /// The key's state and its address.
    pub(super) async fn key_of_brand(
        &self,
        agent: &Agent,
        id: KeyId,
    ) -> Result<(LicenseKey, Option<String>)> {
        let brand = agent.brand.id;
        let found = self.database.run("key", async |db| keys::text_and_customer(db, brand, id).await).await?;
        let address = found.ok_or(Refusal::LicenseNotFound)?.customer_email;
        Ok((self.writer.states().current(brand, id).await?, address))
    }
}

/// The membership that the key's address has in the key's organization.
#[derive(Clone)]
struct Membership {
    organization: OrganizationId,
    address: Email,
    member_id: VaultId,
    /// The id that the new address has, or once had, there.
    successor_id: Option<VaultId>,
    has_other_key: bool,
}

/// Its outcome is whether the membership moved.
struct CorrectCustomer {
    id: KeyId,
    values: KeyValues,
    correction: Correction,
    membership: Option<Membership>,
}

impl Command for CorrectCustomer {
    type Outcome = bool;

    fn streams(&self) -> Vec<StreamId> {
        let organization =
            self.membership.as_ref().map(|held| StreamId::of::<Organization>(held.organization));
        [StreamId::of::<LicenseKey>(self.id)].into_iter().chain(organization).collect()
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<bool> {
        let (id, Correction { email, name, reason }) = (self.id, &self.correction);
        let old_address = self.values.customer_email.as_deref();
        let reason = put_reason_in_vault(work, id, reason.as_deref())?;
        let email = email.as_ref().filter(|email| old_address != Some(email.as_str()));
        if let Some(email) = email {
            let customer = put_address_in_vault(work, id, email)?;
            work.execute::<LicenseKey>(
                id,
                KeyCommand::Customer(CustomerCommand::CorrectAddress { customer, reason }),
            )?;
        }
        if let Some(name) = name {
            set_name(work, id, name.as_deref(), reason)?;
        }
        let holder = work.state::<LicenseKey>(id)?.organization();
        let is_current = |held: &&Membership| {
            holder == Some(held.organization) && old_address == Some(held.address.as_str())
        };
        let Some((email, held)) = email.zip(self.membership.as_ref().filter(is_current)) else {
            return Ok(false);
        };
        let successor = member_record(work, held.organization, email, held.successor_id)?;
        work.execute::<Organization>(
            held.organization,
            OrganizationCommand::CorrectAddress {
                member_id: held.member_id,
                successor,
                has_other_key: held.has_other_key,
            },
        )
    }
}

pub(super) fn set_name(
    work: &mut UnitOfWork,
    id: KeyId,
    name: Option<&str>,
    reason: Option<VaultRef>,
) -> Result<()> {
    let name = name.map(str::trim);
    name.map_or(Ok(()), text::check_name).map_err(Refusal::invalid("customer_name"))?;
    let name = name.map(|name| work.put_in_vault(id, Kind::Name, name.to_owned())).transpose()?;
    work.execute::<LicenseKey>(id, KeyCommand::Customer(CustomerCommand::SetName { name, reason })).map(drop)
}
