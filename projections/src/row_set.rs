//! The rows that a batch of events changes, across all tables.

use std::collections::BTreeMap;

use ledger_domain::{ApiKeyId, BrandId, KeyId, LicenseId, OrganizationId, PaymentId, PurchaseId, VaultId};
use sqlx::PgConnection;
use uuid::Uuid;

use crate::comparison::{Difference, compare};
use crate::trends::{MomentId, RenewalRow, StandingRow};
use crate::{
    ActivationRow, ApiKeyRow, BrandRow, LicenseKeyRow, LicenseRow, MemberRow, OrganizationRow, PaymentRow,
    PurchaseRow, ReadModel, Table,
};

macro_rules! rows {
    ($($table:ident: $id:ty => $row:ty,)*) => {
        /// Rows to write. Each is complete, so a later row replaces an earlier one with the same id.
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
