//! How a key's licenses changed over time, for drawing a chart.

use serde::{Deserialize, Serialize};

use super::{KeyEvent, License, Series};
use crate::{LicenseId, Phase, ProductId, Standing, Timestamp};

/// What a timeline needs to know of an event.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    at: Timestamp,
    license_id: Option<LicenseId>,
    is_renewal: bool,
}

impl Step {
    pub fn of(event: &KeyEvent, at: Timestamp) -> Self {
        Self {
            at,
            license_id: event.license_id(),
            is_renewal: matches!(event, KeyEvent::LicenseRenewed { .. }),
        }
    }
}

/// A license as an event left it, as far as a history tells.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct LicenseAfter {
    pub product_id: ProductId,
    pub seats_used: u32,
    pub seat_limit: Option<u32>,
}

impl LicenseAfter {
    pub fn of(license: &License) -> Self {
        Self {
            product_id: license.product_id,
            seats_used: license.seats_used(),
            seat_limit: license.terms.seat_limit,
        }
    }
}

/// In the order of the key's licenses.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Timeline(pub Vec<LicenseTimeline>);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LicenseTimeline {
    pub standings: Series<Standing>,
    pub seats_used: Series<u32>,
    /// Exact, even where `seats_used` was thinned.
    pub seats_used_max: u32,
    pub seat_limits: Series<Option<u32>>,
    pub renewals: Series<()>,
}

impl Timeline {
    /// `licenses` are the key's after the event. Returns the one that the event is about.
    pub fn record(&mut self, step: Step, licenses: &[License]) -> Option<LicenseAfter> {
        let index = licenses.iter().position(|license| Some(license.id) == step.license_id)?;
        let (timeline, license) = (self.of_license(index), &licenses[index]);
        timeline.standings.push_if_changed(step.at, license.standing());
        timeline.seats_used.push_if_changed(step.at, license.seats_used());
        timeline.seats_used_max = timeline.seats_used_max.max(license.seats_used());
        timeline.seat_limits.push_if_changed(step.at, license.terms.seat_limit);
        if step.is_renewal {
            timeline.renewals.push(step.at, ());
        }
        Some(LicenseAfter::of(license))
    }

    /// Adds the timeline of the events that came after this one's.
    pub fn append(&mut self, later: &Self) {
        for (index, later) in later.0.iter().enumerate() {
            let own = self.of_license(index);
            later.standings.iter().for_each(|&(at, standing)| own.standings.push_if_changed(at, standing));
            later.seats_used.iter().for_each(|&(at, used)| own.seats_used.push_if_changed(at, used));
            own.seats_used_max = own.seats_used_max.max(later.seats_used_max);
            later.seat_limits.iter().for_each(|&(at, limit)| own.seat_limits.push_if_changed(at, limit));
            later.renewals.iter().for_each(|&(at, ())| own.renewals.push(at, ()));
        }
    }

    fn of_license(&mut self, index: usize) -> &mut LicenseTimeline {
        self.0.resize_with(self.0.len().max(index + 1), Default::default);
        &mut self.0[index]
    }

    pub(super) fn heap_bytes(&self) -> usize {
        let of_series = self.0.iter().map(|license| {
            license.standings.heap_bytes()
                + license.seats_used.heap_bytes()
                + license.seat_limits.heap_bytes()
                + license.renewals.heap_bytes()
        });
        size_of_val(&self.0[..]) + of_series.sum::<usize>()
    }
}

impl LicenseTimeline {
    /// When each phase began. Phases in the future are those that follow if the license is not changed.
    pub fn phases(&self) -> Series<Phase> {
        let mut phases = Series::default();
        for (index, &(since, standing)) in self.standings.iter().enumerate() {
            let replaced_at = self.standings.get(index + 1).map_or(Timestamp::MAX, |next| next.0);
            let boundaries = [standing.expires_at, standing.usable_until()].into_iter().flatten();
            let boundaries =
                boundaries.map(|last| last.saturating_add_micros(1)).filter(|boundary| *boundary > since);
            for at in [since].into_iter().chain(boundaries).filter(|at| *at < replaced_at) {
                phases.push_if_changed(at, standing.phase(at));
            }
        }
        phases
    }
}
