//! A brand's staff.

use std::sync::Arc;

use ledger_domain::brand::{Brand, BrandCommand, StaffCommand, StaffMember, StaffRole};
use ledger_domain::vault::{Kind, StaffValue, staff_lookup};
use ledger_domain::{BrandId, Email, Refusal, Timestamp, VaultId};
use ledger_projections::queries::people;
use ledger_store::{
    Command, Constraint, Database, Error, Result, Store, StreamId, UnitOfWork, Vault, Writer,
};
use serde::{Deserialize, Serialize};

use super::access::{Manager, Reader};
use super::cleanup::end_staff_sessions;
use crate::catalog::Brands;
use crate::{Page, Pagination};

const WORKPLACES_MAX: u32 = 1_000;

#[derive(Clone, Serialize, Deserialize)]
pub struct StaffView {
    pub id: VaultId,
    pub email: Email,
    /// `None` once they are removed.
    pub role: Option<StaffRole>,
    pub added_at: Timestamp,
}

impl StaffView {
    fn of(&StaffMember { record, role, added_at }: &StaffMember, email: Email) -> Self {
        Self { id: record.id, email, role, added_at }
    }
}

/// A brand at which a person is on the staff.
pub struct Workplace {
    pub brand: Arc<Brand>,
    pub role: StaffRole,
    pub(super) staff_id: VaultId,
}

/// Adds, changes, removes and finds staff.
#[derive(Clone)]
pub struct Staff {
    writer: Writer,
    database: Database,
    vault: Vault,
    brands: Brands,
}

impl Staff {
    pub(crate) fn new(store: &Store, brands: &Brands) -> Self {
        Self {
            writer: store.writer.clone(),
            database: store.database.clone(),
            vault: store.vault.clone(),
            brands: brands.clone(),
        }
    }

    pub async fn add(&self, manager: &Manager, email: Email, role: StaffRole) -> Result<StaffView> {
        let context = manager.write_context();
        let add = async || {
            let known = staff_id(&self.vault, context.brand, &email).await?;
            self.writer.write(context, AddStaff { email: email.clone(), role, known }).await
        };
        let added = async {
            match add().await {
                // Another request added the address at the same moment.
                Err(Error::Taken(Constraint::Vault)) => add().await,
                outcome => outcome,
            }
        };
        self.writer.idempotent(&context, added).await
    }

    /// `person` is an id or an address, here and below.
    pub async fn change_role(&self, manager: &Manager, person: &str, role: StaffRole) -> Result<StaffView> {
        self.change(manager, person, |staff_id| StaffCommand::ChangeRole { staff_id, role }).await
    }

    /// A repeat gives the same answer.
    pub async fn remove(&self, manager: &Manager, person: &str) -> Result<StaffView> {
        let removed = self.change(manager, person, |staff_id| StaffCommand::Remove { staff_id }).await?;
        // They are refused already. This keeps their sessions from coming back if they do.
        end_staff_sessions(&self.database, removed.id).await?;
        Ok(removed)
    }

    /// Finds former staff too.
    pub async fn get(&self, reader: &Reader, person: &str) -> Result<StaffView> {
        let id = match Email::parse(person) {
            Ok(email) => staff_id(&self.vault, reader.brand.id, &email).await?,
            Err(_) => person.parse().ok().map(VaultId),
        };
        let id = id.ok_or(Refusal::StaffNotFound)?;
        let brand =
            self.brands.get_satisfying(reader.brand.id, |brand| brand.staff.contains_key(&id)).await?;
        let member = brand.staff_member(id)?;
        let value = self.vault.value(Some(id)).await?.ok_or(Refusal::StaffNotFound)?;
        Ok(StaffView::of(member, serde_json::from_str::<StaffValue>(&value)?.email))
    }

    /// The present or former member of staff with this address.
    pub async fn find(&self, reader: &Reader, email: &Email) -> Result<Option<StaffView>> {
        match self.get(reader, email.as_str()).await {
            Err(Error::Refused(Refusal::StaffNotFound)) => Ok(None),
            found => found.map(Some),
        }
    }

    /// The present staff, in the order in which they first joined.
    pub async fn list(&self, reader: &Reader, page: Pagination) -> Result<Page<StaffView>> {
        let rest = reader.brand.staff.range(VaultId(page.start())..).map(|(_, member)| member);
        let Page { items: members, next_cursor } =
            page.select(rest.filter(|member| member.role.is_some()), |member| member.record.id.0);
        let values = self.vault.values(Vec::from_iter(members.iter().map(|member| member.record.id))).await?;
        let mut items = Vec::new();
        // A record is missing only if its person has left, and was erased, since the brand was read.
        for (member, value) in
            members.into_iter().filter_map(|member| Some((member, values.get(&member.record.id)?)))
        {
            items.push(StaffView::of(member, serde_json::from_str::<StaffValue>(value)?.email));
        }
        Ok(Page { items, next_cursor })
    }

    /// Where this address is on the staff, in the order of joining.
    pub async fn workplaces(&self, email: &Email) -> Result<Vec<Workplace>> {
        let lookup = staff_lookup(email);
        let read =
            async |db: &mut _| people::with_lookup(db, None, (Kind::Staff, &lookup), WORKPLACES_MAX).await;
        let mut workplaces = Vec::new();
        for record in self.database.run("workplaces", read).await?.into_iter().rev() {
            let brand =
                self.brands.get_satisfying(record.brand, |brand| brand.role_of(record.id).is_ok()).await?;
            if let Ok(role) = brand.role_of(record.id) {
                workplaces.push(Workplace { brand, role, staff_id: record.id });
            }
        }
        Ok(workplaces)
    }

    async fn change(
        &self,
        manager: &Manager,
        person: &str,
        command: impl FnOnce(VaultId) -> StaffCommand,
    ) -> Result<StaffView> {
        let context = manager.write_context();
        let change = async {
            let StaffView { id, email, .. } = self.get(manager, person).await?;
            self.writer.write(context, ChangeStaff { id, email, command: command(id) }).await
        };
        self.writer.idempotent(&context, change).await
    }
}

/// The id of the present or former member of staff who has this address.
pub(crate) async fn staff_id(vault: &Vault, brand: BrandId, email: &Email) -> Result<Option<VaultId>> {
    vault.claimant(Kind::Staff, &staff_value(brand, email)?).await
}

fn staff_value(brand: BrandId, email: &Email) -> Result<String> {
    Ok(serde_json::to_string(&StaffValue { brand, email: email.clone() })?)
}

struct AddStaff {
    email: Email,
    role: StaffRole,
    /// The id that the address has, or once had, at the brand.
    known: Option<VaultId>,
}

impl Command for AddStaff {
    type Outcome = StaffView;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<StaffView> {
        let (brand, staff) = (work.brand_id(), &work.brand()?.staff);
        let record = match self.known.and_then(|id| staff.get(&id)) {
            Some(known) => known.record,
            None => work.put_in_vault(brand, Kind::Staff, staff_value(brand, &self.email)?)?,
        };
        let command = StaffCommand::Add { record, role: self.role };
        ChangeStaff { id: record.id, email: self.email.clone(), command }.decide(work)
    }
}

struct ChangeStaff {
    id: VaultId,
    email: Email,
    command: StaffCommand,
}

impl Command for ChangeStaff {
    type Outcome = StaffView;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<StaffView> {
        work.execute::<Brand>(work.brand_id(), BrandCommand::Staff(self.command))?;
        work.mark_personal(self.id);
        Ok(StaffView::of(work.brand()?.staff_member(self.id)?, self.email.clone()))
    }
}
