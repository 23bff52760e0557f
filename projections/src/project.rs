//! Which rows an event leads to.

use std::collections::BTreeMap;

use ledger_domain::brand::{Brand, BrandEvent};
use ledger_domain::license_key::{KeyEvent, LicenseKey, Seat};
use ledger_domain::organization::{Member, Organization, OrganizationEvent};
use ledger_domain::search::Search;
use ledger_domain::{
    ApiKeyId, BrandId, Dated, KeyId, LicenseId, OrganizationId, PaymentId, PurchaseId, Rules, VaultId,
};
use sqlx::PgConnection;
use uuid::Uuid;

use crate::comparison::{Difference, compare};
use crate::trends::{self, MomentId, RenewalRow, StandingRow};
use crate::{
    ActivationRow, ApiKeyRow, BrandRow, LicenseKeyRow, LicenseRow, MemberRow, OrganizationRow, PaymentRow,
    PurchaseRow, ReadModel, Table,
};

macro_rules! rows {
    ($($table:ident: $id:ty => $row:ty,)*) => {
        /// Rows to write. They are whole, so a later one replaces an earlier one.
        #[derive(Debug, Default)]
        pub struct Rows {
            $(pub $table: BTreeMap<$id, $row>,)*
        }

        impl Rows {
            pub const TABLES: &[&Table] = &[$(<$row>::TABLE),*];

            pub fn extend(&mut self, later: Self) {
                $(self.$table.extend(later.$table);)*
            }

            /// Each table that has rows, with the rows as the JSON array that [`Table::upsert`] takes.
            pub fn to_json(&self) -> serde_json::Result<Vec<(&'static Table, String)>> {
                [$(json_array(&self.$table)),*].into_iter().flatten().collect()
            }

            /// Reports each stored row of these streams that is not one of `self`, and each that is missing.
            pub async fn compare(
                &self,
                connection: &mut PgConnection,
                streams: &[Uuid],
                report: &mut impl FnMut(Difference),
            ) -> sqlx::Result<()> {
                $(compare(connection, streams, self.$table.iter().map(|(id, row)| (id.0, row)).collect(), report).await?;)*
                Ok(())
            }
        }
    };
}

rows! {
    brands: BrandId => BrandRow,
    api_keys: ApiKeyId => ApiKeyRow,
    license_keys: KeyId => LicenseKeyRow,
    licenses: LicenseId => LicenseRow,
    activations: VaultId => ActivationRow,
    organizations: OrganizationId => OrganizationRow,
    members: VaultId => MemberRow,
    purchases: PurchaseId => PurchaseRow,
    payments: PaymentId => PaymentRow,
    standings: MomentId => StandingRow,
    renewals: MomentId => RenewalRow,
}

fn json_array<K, R: ReadModel>(
    rows: &BTreeMap<K, R>,
) -> Option<serde_json::Result<(&'static Table, String)>> {
    (!rows.is_empty()).then(|| Ok((R::TABLE, serde_json::to_string(&Vec::from_iter(rows.values()))?)))
}

pub trait Project: Rules {
    /// Adds the rows that `event` changes. `self` has the event applied, so the rows copy the domain's
    /// conclusions and repeat no rule.
    fn project(&self, brand: BrandId, stream: Uuid, event: &Dated<Self::Change>, rows: &mut Rows);
}

impl Project for Brand {
    fn project(&self, brand: BrandId, _: Uuid, event: &Dated<BrandEvent>, rows: &mut Rows) {
        match event.what {
            BrandEvent::BrandCreated { .. } => {
                let Self { key_format, created_at, .. } = *self;
                let (slug, name) = (self.slug.clone(), self.name.clone());
                rows.brands.insert(brand, BrandRow { id: brand, slug, name, key_format, created_at });
            }
            BrandEvent::ApiKeyIssued { api_key_id: id, hash, .. } => {
                rows.api_keys.insert(id, ApiKeyRow { id, brand, hash });
            }
            _ => {}
        }
    }
}

impl Project for LicenseKey {
    fn project(&self, brand: BrandId, stream: Uuid, event: &Dated<KeyEvent>, rows: &mut Rows) {
        let license_key_id = KeyId(stream);
        let Some(license_id) = event.what.license_id() else {
            rows.license_keys.extend(self.issued.map(|issued| {
                let (key_record, customer_record) = (issued.key, issued.customer);
                let row = LicenseKeyRow {
                    id: license_key_id,
                    brand,
                    key_record,
                    customer_record,
                    organization_id: issued.organization,
                    created_at: issued.at,
                    reissued_at: self.reissued_at,
                };
                (license_key_id, row)
            }));
            return;
        };
        let license = self.license(license_id).ok();
        if let Some(license) = license {
            rows.licenses.insert(license_id, LicenseRow::of(brand, license_key_id, license));
            trends::project((brand, license_key_id), license, event, rows);
        }
        let (id, instance, activated_at, deactivated_at, seat) = match event.what {
            KeyEvent::LicenseActivated { instance, .. } | KeyEvent::DeviceRecognized { instance, .. } => {
                let Some(active) = license.and_then(|license| license.activations.get(&instance)) else {
                    return;
                };
                (active.id, instance, active.at, None, Some(active.seat))
            }
            KeyEvent::LicenseDeactivated { activation_id, instance, activated_at, .. }
            | KeyEvent::SeatLapsed { activation_id, instance, activated_at, .. } => {
                (activation_id, instance, activated_at, Some(event.at), None)
            }
            _ => return,
        };
        let is_staging = seat.is_some_and(Seat::is_staging);
        let row = ActivationRow {
            license_key_id,
            id,
            license_id,
            instance,
            activated_at,
            deactivated_at,
            is_staging,
        };
        rows.activations.insert(id, row);
    }
}

impl Project for Organization {
    fn project(&self, brand: BrandId, stream: Uuid, event: &Dated<OrganizationEvent>, rows: &mut Rows) {
        let id = OrganizationId(stream);
        match event.what.member_id() {
            None => {
                rows.organizations.extend(self.created_at.map(|created_at| {
                    (id, OrganizationRow { id, brand, label_record: self.label, created_at })
                }))
            }
            Some(member_id) => {
                rows.members.extend(self.members.get(&member_id).map(|&Member { role, added_at, .. }| {
                    (member_id, MemberRow { id: member_id, organization_id: id, role, added_at })
                }))
            }
        }
    }
}

impl Project for Search {
    fn project(&self, _: BrandId, _: Uuid, _: &Dated<Self::Change>, _: &mut Rows) {}
}
