//! The rows that a batch of events changes, across all tables.

use std::collections::BTreeMap;

use ledger_domain::{
    ApiKeyId, BatchId, BrandId, BulkJobId, KeyId, LicenseId, OrganizationId, PaymentId, PurchaseId, VaultId,
};
use sqlx::PgConnection;
use uuid::Uuid;

use crate::comparison::{Difference, compare};
use crate::plan_changes::{PlanChangeId, PlanChangeRow};
use crate::table::{Write, upsert_sql};
use crate::{
    ActivationRow, ApiKeyRow, BatchRow, BrandRow, BulkJobRow, LicenseKeyRow, LicenseRow, MemberRow,
    OrganizationRow, PaymentRow, PurchaseRow, ReadModel, Table, Tallies,
};

macro_rules! rows {
    ($($table:ident: $id:ty => $row:ty,)*) => {
        /// Rows to write. Each is complete, so a later row replaces an earlier one with the same id.
        #[derive(Debug, Default)]
        pub struct Rows {
            $(pub $table: BTreeMap<$id, $row>,)*
            /// The new `seats_used` of licenses that have no other change, and so no entry in `licenses`.
            seat_counts: BTreeMap<LicenseId, u32>,
            pub tallies: Tallies,
        }

        impl Rows {
            pub const TABLES: &[&Table] = &[$(<$row>::TABLE),*];

            pub fn extend(&mut self, later: Self) {
                later.licenses.keys().for_each(|id| _ = self.seat_counts.remove(id));
                $(self.$table.extend(later.$table);)*
                later.seat_counts.into_iter().for_each(|(id, seats)| self.set_seats_used(id, seats));
                self.tallies.add(later.tallies);
            }

            pub fn writes(&self) -> serde_json::Result<Vec<Write>> {
                [$(upsert(&self.$table),)* self.seat_count_update(), self.tallies.write()].into_iter().flatten().collect()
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
    plan_changes: PlanChangeId => PlanChangeRow,
    batches: BatchId => BatchRow,
    bulk_jobs: BulkJobId => BulkJobRow,
}

impl Rows {
    pub(crate) fn set_license(&mut self, license: LicenseRow) {
        self.seat_counts.remove(&license.id);
        self.licenses.insert(license.id, license);
    }

    /// Saves an activation the cost of writing its license's whole row.
    pub(crate) fn set_seats_used(&mut self, license: LicenseId, seats: u32) {
        match self.licenses.get_mut(&license) {
            Some(row) => row.seats_used = seats,
            None => _ = self.seat_counts.insert(license, seats),
        }
    }

    fn seat_count_update(&self) -> Option<serde_json::Result<Write>> {
        // A join would be planned for a hundred rows, and so read the whole of a table of some thousands.
        let sql = |schema: &str, json: &str| {
            format!(
                "UPDATE {schema}.licenses SET seats_used = ((SELECT {json}::jsonb)->>id::text)::integer \
                 WHERE id = ANY(ARRAY(SELECT jsonb_object_keys({json}::jsonb)::uuid))"
            )
        };
        (!self.seat_counts.is_empty())
            .then(|| Ok(Write { json: serde_json::to_string(&self.seat_counts)?, sql }))
    }
}

fn upsert<K, R: ReadModel>(rows: &BTreeMap<K, R>) -> Option<serde_json::Result<Write>> {
    let write =
        || Ok(Write { json: serde_json::to_string(&Vec::from_iter(rows.values()))?, sql: upsert_sql::<R> });
    (!rows.is_empty()).then(write)
}
