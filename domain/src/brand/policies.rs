//! Rules that a product may opt in to. They apply to all its licenses at once.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Attribute, Brand, Product, Scope};
use crate::license_key::Confirmation;
use crate::{Country, Instance, Refusal, VaultId, terms};

const FREE_STAGING_SITES_MAX: u32 = 100;
const LEASE_SECONDS_MAX: u32 = 365 * 86_400;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policies {
    /// How many staging sites each license may activate without using a seat.
    pub free_staging_sites: u32,
    /// A seat lapses this long after its last heartbeat.
    pub lease_seconds: Option<u32>,
    /// An empty set allows every country.
    pub allowed_countries: BTreeSet<Country>,
    pub confirm_deactivation: bool,
}

/// How far a product works without the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offline {
    /// How long a token lasts.
    pub days: u32,
    pub license_files: bool,
}

impl Default for Offline {
    fn default() -> Self {
        Self { days: 1, license_files: true }
    }
}

/// New values for some of the policies; `None` leaves one as it is.
#[derive(Clone, Debug, Default)]
pub struct PoliciesChange {
    pub free_staging_sites: Option<u32>,
    pub lease_seconds: Option<Option<u32>>,
    pub allowed_countries: Option<BTreeSet<Country>>,
    pub confirm_deactivation: Option<bool>,
}

impl PoliciesChange {
    pub(super) fn apply_to(self, old: Policies) -> Result<Policies, Refusal> {
        if let Some(sites) = self.free_staging_sites {
            terms::check_range(sites, 0, FREE_STAGING_SITES_MAX)
                .map_err(Refusal::invalid("free_staging_sites"))?;
        }
        if let Some(Some(seconds)) = self.lease_seconds {
            terms::check_range(seconds, 1, LEASE_SECONDS_MAX).map_err(Refusal::invalid("lease_seconds"))?;
        }
        Ok(Policies {
            free_staging_sites: self.free_staging_sites.unwrap_or(old.free_staging_sites),
            lease_seconds: self.lease_seconds.unwrap_or(old.lease_seconds),
            allowed_countries: self.allowed_countries.unwrap_or(old.allowed_countries),
            confirm_deactivation: self.confirm_deactivation.unwrap_or(old.confirm_deactivation),
        })
    }
}

impl Policies {
    /// Whether the instance counts as a staging site, which it does only where some of those are free.
    pub fn is_free_staging_site(&self, instance: &Instance) -> bool {
        self.free_staging_sites > 0 && instance.is_staging_site()
    }

    pub fn require_country_allowed(&self, country: Option<Country>) -> Result<(), Refusal> {
        let allowed = &self.allowed_countries;
        if allowed.is_empty() || country.is_some_and(|country| allowed.contains(&country)) {
            return Ok(());
        }
        Err(Refusal::RegionNotAllowed {
            country: country.map_or("an unknown country".to_owned(), String::from),
        })
    }
}

impl Brand {
    /// Whether [`Product::wants_confirmation`] holds for any product.
    pub fn may_want_confirmation(&self, scope: Option<Scope>) -> bool {
        let first = self.products_with(Attribute::ConfirmedDeactivation).next();
        first.is_some_and(|product| product.wants_confirmation(scope))
    }
}

impl Product {
    /// Floating seats have no file: it works offline on any device, which would bypass the lease.
    pub fn has_license_files(&self) -> bool {
        self.offline.license_files && self.policies.lease_seconds.is_none()
    }

    pub fn require_license_file_allowed(&self, country: Option<Country>) -> Result<(), Refusal> {
        if !self.has_license_files() {
            return Err(Refusal::forbidden(match self.policies.lease_seconds {
                Some(_) => "This product's seats float, so it has no license file",
                None => "This product has no license files; activate it with its key",
            }));
        }
        self.policies.require_country_allowed(country)
    }

    /// How long the answer to a machine with no network lasts. Floating seats have no default, since a seat is out
    /// of the pool for that long.
    pub fn answer_days(&self) -> Result<u32, Refusal> {
        let default = self.policies.lease_seconds.is_none().then_some(self.offline.days);
        self.offline_activation_days.or(default).filter(|days| *days > 0).ok_or(Refusal::OfflineNotOffered)
    }

    /// The policies for a request file that the sender of this `scope` uploads, or a refusal. The brand vouches for a
    /// file that it uploads: it is no member, and where it is says nothing of where the machine is.
    pub fn policies_for_request_file(&self, scope: Option<Scope>) -> Result<Policies, Refusal> {
        if Scope::is_of_brand(scope) {
            return Ok(Policies { allowed_countries: BTreeSet::new(), ..self.policies.clone() });
        }
        self.require_activation_access(scope).map(|()| self.policies.clone())
    }

    /// Whether a caller who has not signed in needs a mailed code to free a seat. The brand itself needs none.
    pub fn wants_confirmation(&self, scope: Option<Scope>) -> bool {
        self.policies.confirm_deactivation && !Scope::is_of_brand(scope)
    }

    /// `confirmed` is the activation whose mailed code the caller gave, if any.
    pub fn confirmation(&self, scope: Option<Scope>, confirmed: Option<VaultId>) -> Confirmation {
        if self.wants_confirmation(scope) { Confirmation::Needed(confirmed) } else { Confirmation::NotNeeded }
    }
}
