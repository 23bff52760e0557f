//! What a key entitled its holder to, at any instant.

use ledger_domain::brand::{Brand, Label};
use ledger_domain::license_key::{Activation, License};
use ledger_domain::vault::ActivationValue;
use ledger_domain::{Instance, KeyId, OrganizationId, Refusal, Timestamp, Timestamped};
use ledger_store::Result;
use serde_json::value::RawValue;

use super::History;
use super::vault_values::{ERASED, owner_records};
use crate::identity::Reader;
use crate::licensing::{ActivationView, LicenseStatus, ProductLabel};
use crate::{LicenseRow, Pagination};

pub struct PastKeyFilter {
    /// The instant asked about; `None` for the present.
    pub at: Option<Timestamp>,
    pub product_slug: Option<String>,
    pub instance: Option<Instance>,
    /// Leaves out the activations of other instances.
    pub lists_only_the_instance: bool,
    /// The page of activations, counted across all listed licenses.
    pub page: Pagination,
}

pub struct PastKey {
    pub at: Timestamp,
    /// Masked where the reader may not see it, and once it is erased.
    pub key: String,
    pub customer_email: Option<String>,
    pub organization: Option<OrganizationId>,
    pub licenses: Vec<PastLicense>,
    pub next_cursor: Option<String>,
}

pub struct PastLicense {
    pub status: LicenseStatus,
    /// The activations that held a seat, oldest first.
    pub activations: Vec<ActivationView>,
}

impl PastKey {
    pub fn is_valid(&self) -> bool {
        self.licenses.iter().any(|license| license.status.validity.is_valid)
    }
}

/// The product has the label that it had at `until`, or with `None` its present one.
pub(super) fn status_at(
    brand: &Brand,
    key: KeyId,
    license: &License,
    at: Timestamp,
    until: Option<Timestamp>,
) -> Result<LicenseStatus> {
    let Label { name, default_seat_limit } =
        brand.label_at(license.product_id, until.unwrap_or(Timestamp::MAX))?;
    Ok(LicenseStatus {
        license: LicenseRow::of(brand.id, key, license),
        product: ProductLabel { name, default_seat_limit, ..ProductLabel::of(brand, license.product_id)? },
        validity: license.standing().at(at),
        activated: None,
    })
}

impl History {
    pub async fn key_at(&self, reader: &Reader, id: KeyId, filter: PastKeyFilter) -> Result<PastKey> {
        let PastKeyFilter { at: until, product_slug, instance, lists_only_the_instance, page } = filter;
        let mut last_at = Timestamp::default();
        let note_time = |_, event: Timestamped<_>, _: &_| {
            last_at = event.at;
            true
        };
        let state = self.replay_key(reader.brand.id, id, until, note_time).await?;
        let at = until.unwrap_or_else(|| self.clock.now().max(last_at));
        // After the key, so that it has every product that the key refers to.
        let brand = self.brands.current(reader.brand.id).await?;

        let mut listed = Vec::from_iter(&state.licenses);
        if let Some(slug) = product_slug {
            listed
                .retain(|license| brand.product(&slug).is_ok_and(|product| product.id == license.product_id));
            listed.first().ok_or(Refusal::LicenseNotFound)?;
        }
        let owner = self.vault_values(owner_records(&state).collect()).await?;
        let shows_credentials = reader.scope.sees_credentials();
        let key = owner.key_or_mask(&state, &brand, shows_credentials)?;
        // Without the key's secret, nobody can tell which sites it had.
        let instance = owner.key_value(&state)?.zip(instance).map(|(key, site)| key.instance_digest(&site));

        let mut seats: Vec<(Activation, usize)> = Vec::new();
        for (index, license) in listed.iter().enumerate() {
            let wanted = license.activations.iter();
            let wanted = wanted.filter(|(digest, _)| !lists_only_the_instance || instance == Some(**digest));
            seats.extend(wanted.map(|(_, activation)| (*activation, index)));
        }
        seats.sort_unstable_by_key(|(activation, _)| activation.id);
        let seats = page.select(seats, |(activation, _)| activation.id.0);

        let values =
            self.vault_values(seats.items.iter().map(|(activation, _)| activation.id).collect()).await?;

        let mut licenses = Vec::with_capacity(listed.len());
        for license in listed {
            let activated = instance.map(|instance| license.activations.contains_key(&instance));
            let status = LicenseStatus { activated, ..status_at(&brand, id, license, at, until)? };
            licenses.push(PastLicense { status, activations: Vec::new() });
        }
        for (activation, index) in seats.items {
            let PastLicense { status, activations } = &mut licenses[index];
            let (id, instance_identifier, metadata) = match values.activation(activation.id)? {
                Some(ActivationValue { public_id, instance_identifier, metadata }) => {
                    (shows_credentials.then_some(public_id), instance_identifier, metadata)
                }
                None => (None, ERASED.to_owned(), RawValue::from_string("{}".to_owned())?),
            };
            activations.push(ActivationView {
                id,
                license_id: status.license.id,
                key: key.clone(),
                product: status.product.clone(),
                instance_identifier,
                metadata,
                activated_at: activation.at,
                deactivated_at: None,
                is_staging: activation.seat.is_staging(),
                lease_expires_at: None,
            });
        }
        Ok(PastKey {
            at,
            key,
            customer_email: owner.customer_email(&state),
            organization: state.organization(),
            licenses,
            next_cursor: seats.next_cursor,
        })
    }
}
