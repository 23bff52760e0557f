//! What a key entitled its holder to, at any instant.

use ledger_domain::brand::{Brand, Label};
use ledger_domain::license_key::{Activation, Code, License, LicenseKey};
use ledger_domain::vault::ActivationValue;
use ledger_domain::{Instance, KeyId, OrganizationId, Refusal, Timestamp, Timestamped};
use ledger_projections::queries::held_seats;
use ledger_store::Result;
use serde_json::value::RawValue;

use super::History;
use super::vault_values::{ERASED, owner_records};
use crate::identity::Reader;
use crate::licensing::{ActivationView, LicenseStatus, ProductLabel};
use crate::{LicenseRow, Pagination};

/// More seats than this are not sorted for a page of them, if the read model can give that page.
const SEATS_SORTED_MAX: usize = 256;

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
    /// It had no customer yet.
    pub is_anonymous: bool,
    pub code: Option<Code>,
    pub organization: Option<OrganizationId>,
    pub licenses: Vec<PastLicense>,
    pub next_cursor: Option<String>,
}

pub struct PastLicense {
    pub status: LicenseStatus,
    /// The activations that held a seat, oldest first.
    pub activations: Vec<ActivationView>,
}

/// A key's state at the instant that is asked about.
pub(super) struct KeyThen<'state> {
    pub id: KeyId,
    pub state: &'state LicenseKey,
    /// The instant of the last event that was read.
    pub last_at: Timestamp,
    /// Only for the present, and where the answer need not come from the log alone.
    pub may_use_read_model: bool,
}

/// An activation, and the index of its license among those listed.
type Seat = (Activation, usize);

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
    let Label { name, default_seat_limit, edition_of } =
        brand.label_at(license.product_id, until.unwrap_or(Timestamp::MAX))?;
    Ok(LicenseStatus {
        license: LicenseRow::of(brand.id, key, license),
        product: ProductLabel {
            name,
            default_seat_limit,
            edition_of,
            ..ProductLabel::of(brand, license.product_id)?
        },
        validity: license.standing().at(at),
        activated: None,
    })
}

impl History {
    pub async fn key_at(&self, reader: &Reader, id: KeyId, filter: PastKeyFilter) -> Result<PastKey> {
        let mut last_at = Timestamp::default();
        let note_time = |_, event: Timestamped<_>, _: &_| last_at = event.at;
        let state = self.replay_key((reader.brand.id, id), filter.at, u64::MAX, note_time).await?;
        let brand = self.brands.current(reader.brand.id).await?;
        self.show_key(
            reader,
            &brand,
            KeyThen { id, state: &state, last_at, may_use_read_model: false },
            filter,
        )
        .await
    }

    /// `brand` must have been read after the key, so that it has every product that the key refers to.
    pub(super) async fn show_key(
        &self,
        reader: &Reader,
        brand: &Brand,
        key: KeyThen<'_>,
        filter: PastKeyFilter,
    ) -> Result<PastKey> {
        let KeyThen { id, state, last_at, may_use_read_model } = key;
        let PastKeyFilter { at: until, product_slug, instance, lists_only_the_instance, page } = filter;
        let at = until.unwrap_or_else(|| self.clock.now().max(last_at));

        let mut listed = Vec::from_iter(&state.licenses);
        if let Some(slug) = product_slug {
            let named = brand.product(&slug).map_err(|_| Refusal::LicenseNotFound)?.id;
            let named = brand.named_product_at(
                named,
                listed.iter().map(|license| license.product_id),
                until.unwrap_or(Timestamp::MAX),
            )?;
            listed.retain(|license| named.accepts(license.product_id, &license.former_products));
            listed.first().ok_or(Refusal::LicenseNotFound)?;
        }
        let owner = self.vault_values(owner_records(state).collect()).await?;
        let shows_credentials = reader.sees_license_keys();
        let key = owner.key_or_mask(state, brand, shows_credentials)?;
        // Without the key's secret, nobody can tell which sites it had.
        let instance = owner.key_value(state)?.zip(instance).map(|(key, site)| key.instance_digest(&site));

        let held_count: usize = listed.iter().map(|license| license.activations.size()).sum();
        let seats = if lists_only_the_instance {
            seats_among(&listed, |license| instance.and_then(|instance| license.activations.get(&instance)))
        } else if may_use_read_model && held_count > SEATS_SORTED_MAX {
            self.seats_in_read_model(id, &listed, page).await?
        } else {
            seats_among(&listed, |license| license.activations.values())
        };
        let seats = page.select(seats, |(activation, _)| activation.id.0);

        let values =
            self.vault_values(seats.items.iter().map(|(activation, _)| activation.id).collect()).await?;

        let mut licenses = Vec::with_capacity(listed.len());
        for license in &listed {
            let activated = instance.map(|instance| license.activations.contains_key(&instance));
            let status = LicenseStatus { activated, ..status_at(brand, id, license, at, until)? };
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
                offline_until: listed[index].offline_until(activation.id, at),
            });
        }
        Ok(PastKey {
            at,
            key,
            customer_email: owner.customer_email(state),
            is_anonymous: state.is_anonymous(),
            code: state.code,
            organization: state.organization(),
            licenses,
            next_cursor: seats.next_cursor,
        })
    }

    /// Enough seats to select the page from. Any that were taken since the state was read are left out.
    async fn seats_in_read_model(
        &self,
        key: KeyId,
        listed: &[&License],
        page: Pagination,
    ) -> Result<Vec<Seat>> {
        let ids = Vec::from_iter(listed.iter().map(|license| license.id));
        let read = async |db: &mut _| held_seats::page(db, key, &ids, page.rows_to_fetch()).await;
        let rows = self.database.run("held_seats", read).await?;
        Ok(seats_among(listed, |license| {
            rows.iter().filter_map(move |row| license.current_activation(&row.instance, row.id))
        }))
    }
}

/// Oldest first.
fn seats_among<'key, I: IntoIterator<Item = &'key Activation>>(
    listed: &[&'key License],
    wanted: impl Fn(&'key License) -> I,
) -> Vec<Seat> {
    let mut seats = Vec::new();
    for (index, license) in listed.iter().enumerate() {
        seats.extend(wanted(license).into_iter().map(|activation| (*activation, index)));
    }
    seats.sort_unstable_by_key(|(activation, _)| activation.id);
    seats
}
