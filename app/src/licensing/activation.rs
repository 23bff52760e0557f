//! Taking a seat.

use ledger_domain::brand::{Policies, Scope};
use ledger_domain::lease::LeaseTerms;
use ledger_domain::license_key::{
    Activation, ActivationRequest, KeyAccess, KeyCommand, LicenseKey, RequestNonces,
};
use ledger_domain::vault::{ActivationValue, KeyValue, Kind, public_activation_id};
use ledger_domain::{
    Components, Country, Digest, Fingerprint, Instance, KeyId, LicenseId, Metadata, ProductId, Refusal,
    Timestamp, VaultId,
};
use ledger_store::{Charge, Command, Error, Result, StreamId, UnitOfWork, Vault, WriteContext};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::Seats;
use super::key_access::{key_streams, role_on_key};
use super::keys::FoundKey;
use super::offline::{OfflineAnswer, take_offline};
use super::status::count_validation_failure;
use super::unnamed_seats::last_unnamed_seat;
use super::views::{ActivationView, ProductLabel};
use crate::LicenseRow;
use crate::identity::Holder;

/// Metadata up to this size costs about as much as the activation itself, which has its own budget.
const FREE_METADATA_BYTES: usize = 1_024;
/// A second attempt is needed only if the instance's lease runs out during the first.
const ATTEMPTS_MAX: u32 = 3;

pub struct NewActivation {
    pub instance: Instance,
    pub product_slug: Option<String>,
    pub metadata: Metadata,
    pub components: Components,
}

impl NewActivation {
    pub fn of(instance: Instance) -> Self {
        Self {
            instance,
            product_slug: None,
            metadata: Metadata::default(),
            components: Components::default(),
        }
    }
}

/// Who asks for a seat.
#[derive(Clone)]
pub(crate) enum Requester {
    /// An installed product, perhaps with an API key of this scope.
    KeyHolder(Option<Scope>),
    /// Whoever sends a request file, with the version that it names.
    Uploader { scope: Option<Scope>, version: Option<String> },
    /// A customer who has signed in, perhaps for this version of the product.
    Member { access: KeyAccess, version: Option<String> },
}

/// The outcome of [`Activate`].
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct TakenSeat {
    pub license: LicenseRow,
    pub product: ProductLabel,
    /// The instant at which the command was decided.
    pub at: Timestamp,
    pub activation: Activation,
    #[serde(default)]
    lease: Lease,
    #[serde(default)]
    offline_until: Option<Timestamp>,
    #[serde(default)]
    pub answer: Option<OfflineAnswer>,
    /// Saves reading a new activation's value back from the vault. It may be large, so it is not stored twice.
    #[serde(skip)]
    pub(super) value: Option<ActivationValue>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
enum Lease {
    NotFloating,
    Until(Timestamp),
    /// The instance already held the seat, and its lease has yet to be renewed.
    #[serde(skip)]
    ToRenew(LeaseTerms),
    /// The outcome was stored by a release that left the lease out.
    #[default]
    Unrecorded,
}

impl TakenSeat {
    pub fn leased_until(&self) -> Option<Timestamp> {
        if let Lease::Until(until) = self.lease { Some(until) } else { None }
    }

    pub(super) fn into_view(self, key: String, value: ActivationValue) -> ActivationView {
        ActivationView {
            id: Some(value.public_id),
            license_id: self.license.id,
            key,
            instance_identifier: value.instance_identifier,
            metadata: value.metadata,
            activated_at: self.activation.at,
            deactivated_at: None,
            is_staging: self.activation.seat.is_staging(),
            lease_expires_at: self.leased_until(),
            offline_until: self.offline_until,
            product: self.product,
        }
    }
}

impl Seats {
    /// Takes a seat, or returns the activation that the instance already has.
    pub async fn activate(
        &self,
        holder: &Holder,
        key: &FoundKey,
        new: NewActivation,
    ) -> Result<ActivationView> {
        let (context, sent) = (holder.write_context(key.0.brand, key.0.id), new.instance.clone());
        let mut seat = self.take_seat(context, key, new, Requester::KeyHolder(holder.scope()), None).await?;
        let value = match seat.value.take() {
            Some(value) => value,
            None => self.value_of_active(seat.activation.id, &sent).await?,
        };
        Ok(seat.into_view(key.0.value.key.clone(), value))
    }

    /// `nonces` are those of a request file. A retry under an `Idempotency-Key` gets the first answer, and renews no lease.
    pub(crate) async fn take_seat(
        &self,
        context: WriteContext,
        FoundKey(key): &FoundKey,
        new: NewActivation,
        requester: Requester,
        nonces: Option<RequestNonces>,
    ) -> Result<TakenSeat> {
        let metadata_bytes = new.metadata.size_bytes().saturating_sub(FREE_METADATA_BYTES) as u32;
        let charges = [(&self.activation_budget, 1), (&self.metadata_budget, metadata_bytes)]
            .map(|(budget, units)| Charge { budget: budget.clone(), spender: key.id.0, units });
        let command =
            Activate::new((key.id, key.key_record, &key.value), new, requester, context.request.country);
        let mut unnamed_seats = Vec::new();
        if Instance::number_of_unnamed(command.instance.as_sent()).is_none() {
            for held in &key.licenses {
                let last =
                    last_unnamed_seat(&self.database, &held.license).await?.map(Instance::unnamed_at_edd);
                unnamed_seats.extend(last.map(|last| (held.license.id, key.value.instance_digest(&last))));
            }
        }
        let command = Activate { nonces, unnamed_seats, ..command };
        let take = self.take_and_lease(context, &command, &charges);
        let mut seat = self.writer.idempotent(&context, take).await.inspect_err(count_refusal)?;
        if let Lease::Unrecorded = seat.lease {
            let brand = self.brands.with_products(key.brand, [seat.product.id]).await?;
            let terms =
                brand.product_by_id(seat.product.id)?.lease_terms().filter(|terms| terms.since <= seat.at);
            seat.lease = terms.map_or(Lease::NotFloating, |terms| Lease::Until(terms.first_end(seat.at)));
        }
        Ok(seat)
    }

    /// A new seat's lease follows from its event, so one write stores both it and the answer. An existing seat's is
    /// renewed only after the command has accepted the request, and a second write stores that answer.
    async fn take_and_lease(
        &self,
        context: WriteContext,
        command: &Activate,
        charges: &[Charge],
    ) -> Result<TakenSeat> {
        let Activate { key_id, key_record, .. } = *command;
        // Done for every key: its cached licenses may be outdated, so they cannot tell whether it has floating
        // seats.
        self.leases.lapse_overdue(context.brand, key_id).await?;
        for _ in 0..ATTEMPTS_MAX {
            let seat = self.writer.write_within_budgets(context, command.clone(), charges.to_vec()).await?;
            let Lease::ToRenew(terms) = seat.lease else {
                if let Some(until) = seat.leased_until() {
                    self.leases.start(&seat.license, seat.activation.id, until).await?;
                }
                return Ok(seat);
            };
            let lease = self.leases.renew_under(terms, &seat.license, seat.activation.id).await?;
            if lease.is_held {
                let seat = TakenSeat { lease: Lease::Until(lease.until), ..seat };
                return match context.request.idempotency {
                    Some(_) => {
                        self.writer.write(context, StoreRenewedSeat { key_id, key_record, seat }).await
                    }
                    None => Ok(seat),
                };
            }
            self.leases.lapse(context.brand, key_id).await?;
        }
        Err(Error::Unavailable("The seat's lease ran out while it was being renewed".to_owned()))
    }

    /// The stored value of an existing activation. If the device was recognized by its components under a new
    /// identifier, the identifier that it sent replaces the stored one, so that the answer shows only that.
    async fn value_of_active(&self, activation: VaultId, sent: &Instance) -> Result<ActivationValue> {
        let stored = self.vault.value(Some(activation)).await?;
        let mut value: ActivationValue = serde_json::from_str(&stored.ok_or(Refusal::LicenseNotFound)?)?;
        if Instance::parse(&value.instance_identifier)
            .is_ok_and(|first| first.normalized() != sent.normalized())
        {
            sent.as_sent().clone_into(&mut value.instance_identifier);
        }
        Ok(value)
    }
}

#[derive(Clone)]
pub(super) struct Activate {
    key_id: KeyId,
    /// The vault record of the text by which the key was found.
    key_record: VaultId,
    requester: Requester,
    product_slug: Option<String>,
    instance: Instance,
    instance_digest: Digest,
    fingerprint: Fingerprint,
    country: Option<Country>,
    metadata: Box<RawValue>,
    /// Those of the request file, if the activation comes from one.
    nonces: Option<RequestNonces>,
    /// The last of each license that has any.
    unnamed_seats: Vec<(LicenseId, Digest)>,
}

impl Command for Activate {
    type Outcome = TakenSeat;

    fn streams(&self) -> Vec<StreamId> {
        key_streams(self.key_id, self.requester.access())
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<TakenSeat> {
        let Self { key_id, instance_digest: instance, country, .. } = *self;
        let (license_id, product_id, at) = self.select_license(work)?;
        let policies = self.authorize(work, license_id, product_id)?;
        // Before the seats are counted, so that nobody frees one for a request that cannot succeed.
        let offline = match self.nonces {
            Some(nonces) => Some((nonces, work.brand()?.product_by_id(product_id)?.answer_days()?)),
            None => None,
        };

        let id = Vault::new_id();
        let value = ActivationValue {
            public_id: public_activation_id(id, rand::random()),
            instance_identifier: self.instance.as_sent().to_owned(),
            metadata: self.metadata.clone(),
        };
        let record = work.put_in_vault_as(id, key_id, Kind::Activation, serde_json::to_string(&value)?)?;
        let device = match self.fingerprint.is_empty() {
            true => None,
            false => {
                let identifier =
                    work.put_in_vault(key_id, Kind::Identifier, value.instance_identifier.clone())?;
                Some((self.fingerprint.clone(), identifier))
            }
        };
        let is_staging_site = policies.is_free_staging_site(&self.instance);
        let unnamed_seat =
            self.unnamed_seats.iter().find(|(own, _)| *own == license_id).map(|(_, seat)| *seat);
        let request =
            Box::new(ActivationRequest { instance, record, is_staging_site, country, device, unnamed_seat });
        work.execute::<LicenseKey>(key_id, KeyCommand::Activate { license_id, request, policies })?;
        let answer =
            offline.map(|terms| take_offline(work, (key_id, license_id, instance), terms)).transpose()?;

        let (brand, product) = (work.brand_id(), ProductLabel::of(work.brand()?, product_id)?);
        let license = work.state::<LicenseKey>(key_id)?.license(license_id)?;
        let activation = *license.activations.get(&instance).ok_or(Refusal::ActivationNotFound)?;
        let offline_until = license.offline_until(activation.id, at);
        let (license, is_new) = (LicenseRow::of(brand, key_id, license), activation.id == record.id);
        let lease = match work.brand()?.product_by_id(product_id)?.lease_terms() {
            None => Lease::NotFloating,
            Some(terms) if is_new => Lease::Until(terms.first_end(at)),
            Some(terms) => {
                work.defer_answer();
                Lease::ToRenew(terms)
            }
        };
        Ok(TakenSeat {
            license,
            product,
            at,
            activation,
            lease,
            offline_until,
            answer,
            value: is_new.then_some(value),
        })
    }
}

/// Stores the answer, and appends nothing. It reads the key, so that erasing the key blanks the answer.
struct StoreRenewedSeat {
    key_id: KeyId,
    key_record: VaultId,
    seat: TakenSeat,
}

impl Command for StoreRenewedSeat {
    type Outcome = TakenSeat;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::of::<LicenseKey>(self.key_id)]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<TakenSeat> {
        work.state::<LicenseKey>(self.key_id)?.require_current_text(self.key_record)?;
        Ok(self.seat.clone())
    }
}

impl Activate {
    pub fn new(
        (key_id, key_record, key): (KeyId, VaultId, &KeyValue),
        new: NewActivation,
        requester: Requester,
        country: Option<Country>,
    ) -> Self {
        Self {
            key_id,
            key_record,
            requester,
            product_slug: new.product_slug,
            instance_digest: key.instance_digest(&new.instance),
            fingerprint: new.components.fingerprint(|component| key.digest(component)),
            country,
            metadata: new.metadata.into_raw(),
            instance: new.instance,
            nonces: None,
            unnamed_seats: Vec::new(),
        }
    }

    fn select_license(&self, work: &mut UnitOfWork) -> Result<(LicenseId, ProductId, Timestamp)> {
        let product = work.brand()?.select_product(self.product_slug.as_deref(), self.requester.scope())?;
        let at = work.instant::<LicenseKey>(self.key_id);
        let key = work.state::<LicenseKey>(self.key_id)?;
        key.require_current_text(self.key_record)?;
        let license = key.license_for(product.as_ref(), &self.instance_digest, at)?;
        Ok((license.id, license.product_id, at))
    }

    /// Returns the policies that the activation is subject to.
    fn authorize(&self, work: &mut UnitOfWork, license: LicenseId, product: ProductId) -> Result<Policies> {
        match &self.requester {
            Requester::Uploader { scope, version } => {
                let policies = work.brand()?.product_by_id(product)?.policies_for_request_file(*scope)?;
                self.require_version(work, license, version.as_deref())?;
                return Ok(policies);
            }
            Requester::KeyHolder(scope) => {
                work.brand()?.product_by_id(product)?.require_activation_access(*scope)?
            }
            Requester::Member { access, version } => {
                role_on_key(work, self.key_id, *access)?;
                access.require_activation_of(work.brand()?.product_by_id(product)?)?;
                self.require_version(work, license, version.as_deref())?;
            }
        }
        Ok(work.brand()?.product_by_id(product)?.policies.clone())
    }

    /// A license that cannot be used is refused for that, whatever the version.
    fn require_version(
        &self,
        work: &mut UnitOfWork,
        license: LicenseId,
        version: Option<&str>,
    ) -> Result<()> {
        let at = work.instant::<LicenseKey>(self.key_id);
        let license = work.state::<LicenseKey>(self.key_id)?.license(license)?;
        license.standing().require_usable(at)?;
        Ok(version.map_or(Ok(()), |version| license.terms.require_version(version))?)
    }
}

impl Requester {
    fn scope(&self) -> Option<Scope> {
        match self {
            Self::KeyHolder(scope) | Self::Uploader { scope, .. } => *scope,
            // A member who has signed in needs no API key, even if the product requires one.
            Self::Member { .. } => Some(Scope::Brand),
        }
    }

    fn access(&self) -> Option<KeyAccess> {
        match self {
            Self::KeyHolder(_) | Self::Uploader { .. } => None,
            Self::Member { access, .. } => Some(*access),
        }
    }
}

fn count_refusal(error: &Error) {
    match error {
        Error::Refused(Refusal::SeatLimitReached { .. }) => {
            metrics::counter!("ledger_seat_limit_refusals_total").increment(1);
        }
        Error::Refused(
            refusal @ (Refusal::LicenseNotFound
            | Refusal::LicenseCancelled
            | Refusal::LicenseSuspended
            | Refusal::LicenseExpired { .. }),
        ) => count_validation_failure(refusal),
        _ => {}
    }
}
