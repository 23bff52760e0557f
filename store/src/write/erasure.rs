//! What the events of a batch erase.

use ledger_domain::Erases;
use uuid::Uuid;

use crate::Record;
use crate::idempotency::IdempotencyRecord;

#[derive(Default)]
pub(super) struct Erasure {
    /// Streams that lose any vault record, and single records. The idempotency records that name one are blanked too,
    /// since an outcome may repeat the value.
    pub subjects: Vec<Uuid>,
    /// Those of `subjects` that lose every vault record.
    pub whole_subjects: Vec<Uuid>,
    pub records: Vec<Uuid>,
}

impl Erasure {
    pub fn by(stream: Uuid, erases: Erases<'_>) -> Self {
        match erases {
            Erases::Records([]) => Self::default(),
            Erases::Records(ids) => {
                let records = Vec::from_iter(ids.iter().map(|id| id.0));
                Self { subjects: [&[stream], &records[..]].concat(), whole_subjects: Vec::new(), records }
            }
            Erases::Everything => {
                Self { subjects: vec![stream], whole_subjects: vec![stream], records: Vec::new() }
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.subjects.is_empty()
    }

    pub fn extend(&mut self, later: Self) {
        self.subjects.extend(later.subjects);
        self.whole_subjects.extend(later.whole_subjects);
        self.records.extend(later.records);
    }

    /// Removes the erased records from those that the batch is to insert, since a statement cannot delete what it
    /// inserts.
    pub fn remove_from(&self, records: &mut Vec<Record>) {
        if !self.is_empty() {
            records.retain(|record| {
                !self.whole_subjects.contains(&record.subject) && !self.records.contains(&record.id.0)
            });
        }
    }

    /// Blanks the affected idempotency records that the batch is to insert, since a statement cannot update what it
    /// inserts.
    pub fn blank(&self, outcomes: &mut [IdempotencyRecord]) {
        for subject in &self.subjects {
            outcomes
                .iter_mut()
                .filter(|record| record.subjects.contains(subject))
                .for_each(IdempotencyRecord::blank);
        }
    }
}

#[cfg(test)]
mod tests {
    use ledger_domain::vault::Kind;

    use super::*;
    use crate::Vault;

    #[test]
    fn each_form_takes_what_it_names_and_nothing_else() {
        let (stream, other) = (Uuid::from_u128(1), Uuid::from_u128(2));
        let all = [stream, stream, other]
            .map(|id| Record::new(Vault::new_id(), id, Kind::Reason, "why".to_owned()).unwrap());
        let left_by = |erases| {
            let mut records = all.to_vec();
            let mut outcomes = [stream, other].map(|id| IdempotencyRecord {
                key: Default::default(),
                request: vec![1],
                outcome: vec![2],
                subjects: vec![id],
            });
            let erased = Erasure::by(stream, erases);
            erased.remove_from(&mut records);
            erased.blank(&mut outcomes);
            let is_whole =
                |record: IdempotencyRecord| !record.request.is_empty() || !record.outcome.is_empty();
            (all.each_ref().map(|record| records.contains(record)), outcomes.map(is_whole))
        };

        let first = [all[0].id];
        assert_eq!(left_by(Erases::Records(&[])), ([true, true, true], [true, true]));
        assert_eq!(left_by(Erases::Records(&first)), ([false, true, true], [false, true]));
        assert_eq!(left_by(Erases::Everything), ([false, false, true], [false, true]));
    }
}
