//! All that a brand holds on one person, for their page in the console and for a privacy request.

use std::collections::{BTreeMap, BTreeSet};

use ledger_domain::license_key::{LicenseKey, Tenure};
use ledger_domain::organization::{Member, Organization, OrganizationSummary};
use ledger_domain::purchase::{Involvement, Purchase};
use ledger_domain::vault::{BuyerValue, DownloadValue, Kind, Lookup, email_lookup};
use ledger_domain::{BrandId, Email, KeyId, OrganizationId, VaultId};
use ledger_projections::queries::people::{self, FoundRecord};
use ledger_projections::queries::purchases;
use ledger_store::{Database, Error, Result, States, Store, Vault};

use super::find_organization;
use crate::billing::{PurchaseQueries, PurchaseView, stripe_payloads};
use crate::history::{History, PersonalKey};
use crate::identity::{Reader, Staff, StaffView};
use crate::licensing::{NoteView, mask_pasted_keys, notes_with_ids};
use crate::notifications::{SentMail, sent_mails};

/// Each list is newest first.
pub struct Person {
    pub email: Email,
    /// Those on their keys, and those that they gave Stripe.
    pub names: BTreeSet<String>,
    pub keys: Vec<HeldKey>,
    pub memberships: Vec<PersonalMembership>,
    /// Those that they paid for.
    pub purchases: Vec<PurchaseView>,
    pub mails: Vec<SentMail>,
    pub notes: Vec<NoteView>,
    /// Each license file that they fetched, with its key.
    pub downloads: Vec<(KeyId, DownloadValue)>,
    /// How many trials their address has had.
    pub trials: usize,
    /// Stripe's events that name them and could not be read, as they came.
    pub stripe_payloads: Vec<String>,
    pub staff: Option<StaffView>,
    /// Some list has more than was asked for.
    pub is_cut: bool,
}

/// A key that has, or once had, the person's address.
pub struct HeldKey {
    pub id: KeyId,
    /// `None` if the address was corrected, and so may never have been this person's.
    tenure: Option<Tenure>,
}

impl HeldKey {
    pub fn is_theirs(&self) -> bool {
        self.tenure.as_ref().is_some_and(Tenure::is_current)
    }

    pub fn was_corrected(&self) -> bool {
        self.tenure.is_none()
    }
}

pub struct PersonalMembership {
    pub organization: OrganizationSummary,
    pub member: Member,
}

impl Person {
    pub fn is_known(&self) -> bool {
        let counts = [
            self.keys.len(),
            self.memberships.len(),
            self.names.len(),
            self.purchases.len(),
            self.mails.len(),
        ];
        counts
            .into_iter()
            .chain([self.downloads.len(), self.trials, self.stripe_payloads.len()])
            .any(|count| count > 0)
            || self.staff.is_some()
    }
}

#[derive(Clone)]
pub struct People {
    database: Database,
    vault: Vault,
    states: States,
    purchases: PurchaseQueries,
    history: History,
    staff: Staff,
}

impl People {
    pub(crate) fn new(store: &Store, purchases: &PurchaseQueries, history: &History, staff: &Staff) -> Self {
        Self {
            database: store.database.clone(),
            vault: store.vault.clone(),
            states: store.writer.states(),
            purchases: purchases.clone(),
            history: history.clone(),
            staff: staff.clone(),
        }
    }

    /// Each list has at most `limit` items.
    pub async fn find(&self, reader: &Reader, email: Email, limit: u32) -> Result<Person> {
        let (brand, address) = (reader.brand.id, email_lookup(email.as_str()));
        let staff = self.staff.find(reader, &email).await?;
        let mut is_cut = false;
        let mut records = async |kind| {
            let read =
                async |db: &mut _| people::with_lookup(db, Some(brand), (kind, &address), limit + 1).await;
            Ok::<_, Error>(cut(self.database.run("person", read).await?, limit, &mut is_cut))
        };
        let (on_keys, as_member, as_buyer) =
            (records(Kind::Email).await?, records(Kind::Member).await?, records(Kind::Buyer).await?);
        let (downloads, trials) = (records(Kind::Download).await?, records(Kind::TrialMark).await?.len());

        let (keys, name_records, note_ids) = self.keys(brand, &on_keys).await?;
        let mut names = Vec::from_iter(self.vault.values(name_records).await?.into_values());
        for record in &as_buyer {
            names.extend(serde_json::from_str::<BuyerValue>(&record.value)?.name);
        }
        mask_pasted_keys(&self.database, reader, names.iter_mut().collect()).await?;
        let download =
            |record: FoundRecord| Ok((KeyId(record.subject), serde_json::from_str(&record.value)?));
        Ok(Person {
            names: names.into_iter().collect(),
            keys,
            memberships: self.memberships(brand, &as_member).await?,
            purchases: cut(self.purchases(reader, address, &as_buyer, limit + 1).await?, limit, &mut is_cut),
            mails: cut(sent_mails(&self.database, brand, address, limit + 1).await?, limit, &mut is_cut),
            notes: notes_with_ids(&self.database, &self.vault, reader, &note_ids).await?,
            downloads: downloads.into_iter().map(download).collect::<Result<_>>()?,
            trials,
            stripe_payloads: cut(
                stripe_payloads(&self.database, brand, address, limit + 1).await?,
                limit,
                &mut is_cut,
            ),
            email,
            staff,
            is_cut,
        })
    }

    /// The keys that the person can have used only as a member of an organization.
    pub async fn shared_keys(&self, person: &Person, limit: u32) -> Result<Vec<KeyId>> {
        let organizations = Vec::from_iter(person.memberships.iter().map(|held| held.organization.id.0));
        let read = async |db: &mut _| people::keys_of_organizations(db, &organizations, limit).await;
        let own =
            BTreeSet::from_iter(person.keys.iter().filter(|held| !held.was_corrected()).map(|held| held.id));
        Ok(self.database.run("person", read).await?.into_iter().filter(|id| !own.contains(id)).collect())
    }

    /// The person's part of a key: one of their own, or one of [`People::shared_keys`].
    pub async fn part_of_key(
        &self,
        reader: &Reader,
        person: &Person,
        id: KeyId,
        held: Option<&HeldKey>,
    ) -> Result<PersonalKey> {
        let members = Vec::from_iter(person.memberships.iter().map(|held| held.member.record.id));
        self.history.personal_key(reader, id, held.and_then(|held| held.tenure.as_ref()), &members).await
    }

    /// The keys, and the records of the person's names and of the notes about them.
    async fn keys(
        &self,
        brand: BrandId,
        records: &[FoundRecord],
    ) -> Result<(Vec<HeldKey>, Vec<VaultId>, Vec<(KeyId, VaultId)>)> {
        let (mut keys, mut names, mut notes) = (Vec::<HeldKey>::new(), Vec::new(), Vec::new());
        let mut seen = BTreeSet::new();
        for record in records {
            let (id, key) =
                (KeyId(record.subject), self.states.current::<LicenseKey>(brand, record.subject).await?);
            let held = HeldKey { id, tenure: key.tenure_of(record.id) };
            if let Some(tenure) = &held.tenure {
                notes.extend(key.notes.iter().filter(|note| tenure.contains(**note)).map(|note| (id, *note)));
                names.extend(key.issued.and_then(|issued| issued.name).filter(|_| tenure.is_current()));
            }
            // An address can be corrected to another spelling of itself.
            if seen.insert(id) || held.tenure.is_some() {
                keys.push(held);
            }
        }
        Ok((keys, names, notes))
    }

    async fn memberships(&self, brand: BrandId, records: &[FoundRecord]) -> Result<Vec<PersonalMembership>> {
        let mut memberships = Vec::new();
        for record in records {
            let state: Organization = self.states.current(brand, record.subject).await?;
            let organization =
                find_organization(&self.database, brand, OrganizationId(record.subject)).await?;
            memberships.extend(
                state
                    .members
                    .get(&record.id)
                    .map(|member| PersonalMembership { organization, member: *member }),
            );
        }
        Ok(memberships)
    }

    async fn purchases(
        &self,
        reader: &Reader,
        address: Lookup,
        as_buyer: &[FoundRecord],
        limit: u32,
    ) -> Result<Vec<PurchaseView>> {
        let (brand, mut paid) = (reader.brand.id, BTreeMap::new());
        for record in as_buyer {
            let purchase: Purchase = self.states.current(brand, record.subject).await?;
            if purchase.is_paid_by(Involvement::Buyer(record.id)) {
                paid.insert(record.subject, purchase);
            }
        }
        let mut near = self
            .database
            .run("purchases", async |db| purchases::near_address(db, brand, &address).await)
            .await?;
        near.retain(|(row, ..)| !paid.contains_key(&row.id.0));
        near.sort_by_key(|(row, ..)| std::cmp::Reverse(row.opened_at));
        for (row, stream, record) in near.into_iter().take(limit as usize) {
            let purchase: Purchase = self.states.current(brand, row.id).await?;
            let is_theirs = match row.license_key_id == Some(KeyId(stream)) {
                true => purchase
                    .is_paid_by(Involvement::Holder(&self.states.current(brand, stream).await?, record)),
                false => purchase
                    .is_paid_by(Involvement::Member(&self.states.current(brand, stream).await?, record)),
            };
            paid.extend(is_theirs.then_some((row.id.0, purchase)));
        }
        let mut views = Vec::new();
        for purchase in paid.into_values() {
            views.push(self.purchases.view(&reader.brand, purchase).await?);
        }
        views.sort_by_key(|view| std::cmp::Reverse(view.opened_at));
        Ok(views)
    }
}

fn cut<T>(mut items: Vec<T>, limit: u32, is_cut: &mut bool) -> Vec<T> {
    *is_cut |= items.len() > limit as usize;
    items.truncate(limit as usize);
    items
}
