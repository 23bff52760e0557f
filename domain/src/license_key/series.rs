//! A value over time, in a bounded number of points.

use std::ops::Deref;

use serde::{Deserialize, Serialize};

use crate::Timestamp;

const POINTS_MAX: usize = 512;
/// Thinning divides the time into at most this many slots, and at least half as many.
const SLOTS_MAX: i64 = 384;

/// Oldest first. It has every point until there are too many to draw, and then the last of each slot of time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Series<T>(Vec<(Timestamp, T)>);

impl<T> Default for Series<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Deref for Series<T> {
    type Target = [(Timestamp, T)];

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<T: Copy + PartialEq> Series<T> {
    pub fn push(&mut self, at: Timestamp, value: T) {
        if self.0.len() >= POINTS_MAX {
            self.thin();
        }
        self.0.push((at, value));
    }

    pub fn push_if_changed(&mut self, at: Timestamp, value: T) {
        if self.0.last().is_none_or(|(_, last)| *last != value) {
            self.push(at, value);
        }
    }

    /// A slot's width is a power of two, so the slots of successive thinnings nest and their errors do not add up.
    fn thin(&mut self) {
        let (first, last) = (self.0[0], self.0[self.0.len() - 1]);
        let offset = |at: Timestamp| at.micros() - first.0.micros();
        let width = ((offset(last.0) / SLOTS_MAX).unsigned_abs() + 1).next_power_of_two().cast_signed();
        let slots = self.0[1..].chunk_by(|one, next| offset(one.0) / width == offset(next.0) / width);
        self.0 = [first].into_iter().chain(slots.map(|slot| slot[slot.len() - 1])).collect();
    }

    pub(super) fn heap_bytes(&self) -> usize {
        size_of_val(&self.0[..])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_series_keeps_its_ends_and_true_points_all_along() {
        let (mut series, count) = (Series::default(), 50_000);
        let at = |number: i64| Timestamp::default().saturating_add_micros(number * 1_000);
        for number in 0..=count {
            series.push(at(number), number);
            assert!(series.len() <= POINTS_MAX);
        }

        assert_eq!((series[0].1, series[series.len() - 1].1), (0, count));
        assert!(series.iter().all(|(time, number)| *time == at(*number)));
        assert!(
            series.windows(2).all(|pair| (1..=2 * count / SLOTS_MAX + 1).contains(&(pair[1].1 - pair[0].1)))
        );
    }
}
