//! A key's whole life as series of changes, for drawing a chart.

use ledger_domain::license_key::{KeyEvent, LicenseKey};
use ledger_domain::{KeyId, LicenseId, Phase, Standing, Timestamp, Timestamped};
use ledger_store::Result;

use super::History;
use super::replay::had_happened;
use crate::identity::Reader;

pub struct Timeline {
    pub issued_at: Timestamp,
    /// Oldest first.
    pub licenses: Vec<LicenseTimeline>,
    /// How many events had happened by the instant that was asked about.
    pub events_by_then: u64,
    pub is_erased: bool,
}

/// Each list has an entry for every change, oldest first.
pub struct LicenseTimeline {
    pub id: LicenseId,
    /// The product's current name.
    pub product_name: String,
    pub standings: Vec<(Timestamp, Standing)>,
    pub seats_used: Vec<(Timestamp, u32)>,
    pub seat_limits: Vec<(Timestamp, Option<u32>)>,
    pub renewals: Vec<Timestamp>,
}

impl LicenseTimeline {
    /// When each phase began. Phases in the future are those that follow if the license is not changed.
    pub fn phases(&self) -> Vec<(Timestamp, Phase)> {
        let mut phases = Vec::new();
        for (index, &(since, standing)) in self.standings.iter().enumerate() {
            let replaced_at = self.standings.get(index + 1).map_or(Timestamp::MAX, |next| next.0);
            let boundaries = [standing.expires_at, standing.usable_until()].into_iter().flatten();
            let boundaries =
                boundaries.map(|last| last.saturating_add_micros(1)).filter(|boundary| *boundary > since);
            for at in [since].into_iter().chain(boundaries).filter(|at| *at < replaced_at) {
                push_if_changed(&mut phases, at, standing.phase(at));
            }
        }
        phases
    }
}

impl History {
    pub async fn timeline(&self, reader: &Reader, id: KeyId, then: Option<Timestamp>) -> Result<Timeline> {
        let (mut licenses, mut events_by_then) = (Vec::<LicenseTimeline>::new(), 0);
        let note = |_, event: Timestamped<KeyEvent>, key: &LicenseKey| {
            events_by_then += u64::from(had_happened(&event, then));
            licenses.extend(key.licenses[licenses.len()..].iter().map(|license| LicenseTimeline {
                id: license.id,
                product_name: String::new(),
                standings: Vec::new(),
                seats_used: Vec::new(),
                seat_limits: Vec::new(),
                renewals: Vec::new(),
            }));
            for (timeline, license) in licenses.iter_mut().zip(&key.licenses) {
                push_if_changed(&mut timeline.standings, event.at, license.standing());
                push_if_changed(&mut timeline.seats_used, event.at, license.seats_used());
                push_if_changed(&mut timeline.seat_limits, event.at, license.terms.seat_limit);
                if matches!(event.value, KeyEvent::LicenseRenewed { license_id, .. } if license_id == timeline.id)
                {
                    timeline.renewals.push(event.at);
                }
            }
            true
        };
        let key = self.replay_key(reader.brand.id, id, None, note).await?;
        let products = Vec::from_iter(key.licenses.iter().map(|license| license.product_id));
        let brand = self.brands.with_products(reader.brand.id, &products).await?;
        for (timeline, product) in licenses.iter_mut().zip(products) {
            timeline.product_name.clone_from(&brand.product_by_id(product)?.name);
        }
        let issued_at = key.issued.map(|issued| issued.at).unwrap_or_default();
        Ok(Timeline { issued_at, licenses, events_by_then, is_erased: key.is_erased() })
    }
}

fn push_if_changed<T: PartialEq>(steps: &mut Vec<(Timestamp, T)>, at: Timestamp, value: T) {
    if steps.last().is_none_or(|(_, last)| *last != value) {
        steps.push((at, value));
    }
}
