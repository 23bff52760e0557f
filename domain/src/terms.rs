//! The terms that a product grants. Each license keeps its own copy of them.

use serde::{Deserialize, Serialize};

use crate::{Refusal, text};

/// The largest number that every client and Postgres's `integer` can hold.
const SEATS_MAX: u32 = i32::MAX as u32;
const DAYS_MAX: u32 = 36_500;
const LIST_ITEMS_MAX: usize = 100;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    /// `None` for unlimited.
    pub seat_limit: Option<u32>,
    pub grace_days: u32,
    pub tier: String,
    pub features: Vec<String>,
    /// Semver requirements; empty allows every version.
    pub allowed_versions: Vec<String>,
}

/// A number of seats where "none given" must differ from "unlimited".
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SeatCount {
    Limited(u32),
    Unlimited,
}

impl SeatCount {
    /// As [`Terms::seat_limit`] has it.
    pub fn limit(self) -> Option<u32> {
        if let Self::Limited(seats) = self { Some(seats) } else { None }
    }

    pub fn of_limit(limit: Option<u32>) -> Self {
        limit.map_or(Self::Unlimited, Self::Limited)
    }

    pub(crate) fn check(self) -> Result<(), String> {
        self.limit().map_or(Ok(()), check_seats)
    }

    /// The limit that so many of this give. A quantity from Stripe cannot be refused, so the result is clamped.
    pub(crate) fn times(self, quantity: u32) -> Option<u32> {
        let each = self.limit().or((quantity == 0).then_some(0))?;
        Some(each.saturating_mul(quantity).min(SEATS_MAX))
    }
}

/// The sum of two seat limits.
pub(crate) fn add_seats(one: Option<u32>, other: Option<u32>) -> Option<u32> {
    Some(one?.saturating_add(other?).min(SEATS_MAX))
}

/// New values for some of the terms; `None` leaves one as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TermsChange {
    pub seat_limit: Option<Option<u32>>,
    pub grace_days: Option<u32>,
    pub tier: Option<String>,
    pub features: Option<Vec<String>>,
    pub allowed_versions: Option<Vec<String>>,
}

impl TermsChange {
    /// Returns `terms` with these changes. `seats_field` is the name that a refusal gives the seat limit.
    pub(crate) fn apply_to(&self, terms: &Terms, seats_field: &str) -> Result<Terms, Refusal> {
        if let Some(Some(seats)) = self.seat_limit {
            check_seats(seats).map_err(Refusal::invalid(seats_field))?;
        }
        if let Some(days) = self.grace_days {
            check_days(days, 0).map_err(Refusal::invalid("grace_days"))?;
        }
        if let Some(tier) = &self.tier {
            text::check_name(tier).map_err(Refusal::invalid("tier"))?;
        }
        if let Some(features) = &self.features {
            text::check_names(features, LIST_ITEMS_MAX).map_err(Refusal::invalid("features"))?;
        }
        if let Some(versions) = &self.allowed_versions {
            check_versions(versions).map_err(Refusal::invalid("allowed_versions"))?;
        }
        Ok(Terms {
            seat_limit: self.seat_limit.unwrap_or(terms.seat_limit),
            grace_days: self.grace_days.unwrap_or(terms.grace_days),
            tier: self.tier.as_ref().unwrap_or(&terms.tier).clone(),
            features: self.features.as_ref().unwrap_or(&terms.features).clone(),
            allowed_versions: self.allowed_versions.as_ref().unwrap_or(&terms.allowed_versions).clone(),
        })
    }
}

pub fn check_seats(seats: u32) -> Result<(), String> {
    check_range(seats, 1, SEATS_MAX)
}

pub fn check_days(days: u32, least: u32) -> Result<(), String> {
    check_range(days, least, DAYS_MAX)
}

pub(crate) fn check_range(number: u32, least: u32, most: u32) -> Result<(), String> {
    if (least..=most).contains(&number) { Ok(()) } else { Err(format!("must be from {least} to {most}")) }
}

fn check_versions(requirements: &[String]) -> Result<(), String> {
    text::check_names(requirements, LIST_ITEMS_MAX)?;
    requirements.iter().try_for_each(|requirement| match semver::VersionReq::parse(requirement) {
        Ok(_) => Ok(()),
        Err(error) => Err(format!("{requirement:?} is not a requirement such as \">=1.2, <2\": {error}")),
    })
}
