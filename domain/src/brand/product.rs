//! A product: what a license is for, with its default terms and its settings.

use serde::{Deserialize, Serialize};

use super::listing::stripe_ids;
use super::{BaseProduct, Brand, ExternalIds, Offline, Policies, PoliciesChange, Price, PricesChange};
use crate::{Period, ProductId, Refusal, SeatCount, Terms, TermsChange, Timestamp, terms, text};

/// The fields with a serde default are missing from the outcomes that an earlier release stored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Product {
    pub id: ProductId,
    pub slug: String,
    pub name: String,
    #[serde(default)]
    pub edition_of: Option<BaseProduct>,
    pub terms: Terms,
    /// `None` for lifetime licenses.
    #[serde(default)]
    pub duration: Option<Period>,
    /// How long a new license gets updates; `None` for as long as it is usable.
    #[serde(default)]
    pub updates_days: Option<u32>,
    /// `None` if it has no trial.
    #[serde(default)]
    pub trial_days: Option<u32>,
    pub requires: Requirements,
    #[serde(with = "crate::encoding::as_json_in_state")]
    pub external_ids: ExternalIds,
    pub policies: Policies,
    #[serde(default)]
    pub offline: Offline,
    /// See [`Product::answer_days`].
    #[serde(default)]
    pub offline_activation_days: Option<u32>,
    /// When `lease_seconds` last changed. For a seat that has had no heartbeat, the lease starts no earlier than
    /// this.
    pub leased_since: Timestamp,
    #[serde(default)]
    pub prices: Vec<Price>,
    /// For those of its prices that do not say.
    #[serde(default)]
    pub seats_per_unit: Option<SeatCount>,
    #[serde(default)]
    pub is_archived: bool,
    pub created_at: Timestamp,
}

/// What a caller needs beyond the license key. These apply to all of a product's licenses at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Requirements {
    pub api_key: bool,
    pub member: bool,
}

/// New values for some of a product's settings; `None` leaves one as it is.
#[derive(Clone, Debug, Default)]
pub struct ProductChange {
    pub name: Option<String>,
    /// The base's slug.
    pub edition_of: Option<Option<String>>,
    pub terms: TermsChange,
    pub duration: Option<Option<Period>>,
    pub updates_days: Option<Option<u32>>,
    pub trial_days: Option<Option<u32>>,
    pub require_api_key: Option<bool>,
    pub require_member: Option<bool>,
    pub external_ids: Option<ExternalIds>,
    pub policies: PoliciesChange,
    pub offline_days: Option<u32>,
    pub offline_activation_days: Option<Option<u32>>,
    pub license_files: Option<bool>,
    pub prices: Option<PricesChange>,
    pub seats_per_unit: Option<Option<SeatCount>>,
    pub is_archived: Option<bool>,
}

impl Product {
    /// Whether this is one of the Stripe prices that it has now.
    pub fn has_price(&self, price_id: &str) -> bool {
        stripe_ids(&self.prices).any(|own| own == price_id)
    }

    /// For anything that would sell it anew. What was sold before it was archived is honored.
    pub fn require_not_archived(&self) -> Result<(), Refusal> {
        if self.is_archived {
            Err(Refusal::ProductArchived { product_slug: self.slug.clone() })
        } else {
            Ok(())
        }
    }

    /// The expiry of a license that begins at this instant.
    pub(crate) fn expiry_from(&self, at: Timestamp) -> Option<Timestamp> {
        self.duration.map(|duration| duration.end_from(at))
    }

    /// The end of updates for a license that begins at this instant.
    pub(crate) fn updates_from(&self, at: Timestamp) -> Option<Timestamp> {
        self.updates_days.map(|days| Period::Days(days).end_from(at))
    }

    pub fn with_defaults(id: ProductId, slug: String, created_at: Timestamp) -> Self {
        Self {
            id,
            name: slug.clone(),
            terms: Terms { tier: slug.to_ascii_uppercase(), ..Terms::default() },
            slug,
            edition_of: None,
            duration: None,
            updates_days: None,
            trial_days: None,
            requires: Requirements::default(),
            external_ids: ExternalIds::default(),
            policies: Policies::default(),
            offline: Offline::default(),
            offline_activation_days: None,
            leased_since: created_at,
            prices: Vec::new(),
            seats_per_unit: None,
            is_archived: false,
            created_at,
        }
    }
}

impl ProductChange {
    pub(super) fn apply_to(self, product: &Product, brand: &Brand) -> Result<Product, Refusal> {
        self.check_ranges()?;
        let base = |slug: Option<String>| slug.map(|slug| brand.base_for(product, &slug)).transpose();
        let old = product.clone();
        let new = Product {
            name: self.name.unwrap_or(old.name),
            edition_of: self.edition_of.map_or(Ok(old.edition_of), base)?,
            terms: self.terms.apply_to(&old.terms, "default_seat_limit")?,
            duration: self.duration.unwrap_or(old.duration),
            updates_days: self.updates_days.unwrap_or(old.updates_days),
            trial_days: self.trial_days.unwrap_or(old.trial_days),
            requires: Requirements {
                api_key: self.require_api_key.unwrap_or(old.requires.api_key),
                member: self.require_member.unwrap_or(old.requires.member),
            },
            external_ids: self.external_ids.unwrap_or(old.external_ids),
            policies: self.policies.apply_to(old.policies)?,
            offline: Offline {
                days: self.offline_days.unwrap_or(old.offline.days),
                license_files: self.license_files.unwrap_or(old.offline.license_files),
            },
            offline_activation_days: self.offline_activation_days.unwrap_or(old.offline_activation_days),
            prices: match self.prices {
                Some(change) => change.apply_to(old.prices)?,
                None => old.prices,
            },
            seats_per_unit: self.seats_per_unit.unwrap_or(old.seats_per_unit),
            is_archived: self.is_archived.unwrap_or(old.is_archived),
            ..old
        };
        if self.license_files == Some(true) && new.policies.lease_seconds.is_some() {
            let problem = "contradicts floating seats: a file works on any device, with no lease";
            return Err(Refusal::invalid("license_files")(problem.to_owned()));
        }
        if new.trial_days.is_some() && new.requires.member {
            let problem =
                "contradicts the rule that only members may activate: a trial belongs to no organization";
            return Err(Refusal::invalid("trial_days")(problem.to_owned()));
        }
        brand.require_api_key_on_editions(&new)?;
        let unit_fits = |price: &Price| price.check_one_unit_fits(new.seats_per_unit);
        new.prices.iter().try_for_each(unit_fits).map_err(Refusal::invalid("seats_per_unit"))?;
        Ok(new)
    }

    fn check_ranges(&self) -> Result<(), Refusal> {
        self.name.as_deref().map_or(Ok(()), text::check_name).map_err(Refusal::invalid("name"))?;
        self.duration.flatten().map_or(Ok(()), |duration| duration.check("duration_"))?;
        for (field, days) in [
            ("updates_days", self.updates_days.flatten()),
            ("trial_days", self.trial_days.flatten()),
            ("offline_days", self.offline_days),
        ] {
            days.map_or(Ok(()), |days| terms::check_days(days, 1)).map_err(Refusal::invalid(field))?;
        }
        self.offline_activation_days
            .flatten()
            .map_or(Ok(()), |days| terms::check_days(days, 0))
            .map_err(Refusal::invalid("offline_activation_days"))?;
        self.seats_per_unit
            .flatten()
            .map_or(Ok(()), SeatCount::check)
            .map_err(Refusal::invalid("seats_per_unit"))
    }
}
