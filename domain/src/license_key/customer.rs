//! A key's customers over time, and what staff do about the present one.

use serde::{Deserialize, Serialize};

use super::{KeyEvent, License, LicenseKey};
use crate::{Refusal, Status, Timestamp, VaultId, VaultRef};

const NOTES_MAX: usize = 200;

/// An address that a key has had.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Address {
    pub record: VaultId,
    /// It is the same person's as the one before, which was wrong or out of date.
    pub is_correction: bool,
}

/// The time in which one person had a key. Records' ids are ordered by time, so it is a range of those.
#[derive(Clone, Debug, PartialEq)]
pub struct Tenure {
    /// Counts the key's customers, from 0.
    pub number: usize,
    /// Oldest first. The last is the right one.
    pub addresses: Vec<VaultId>,
    /// The next customer's first address.
    next: Option<VaultId>,
}

impl Tenure {
    pub fn is_current(&self) -> bool {
        self.next.is_none()
    }

    /// Whether a record was stored in this time. Those of a trial from before any address are the first customer's.
    pub fn contains(&self, record: VaultId) -> bool {
        (self.number == 0 || self.addresses.first().is_some_and(|first| *first <= record))
            && self.next.is_none_or(|next| record < next)
    }

    /// Whether the license was ordered in this time, which began at `from`. An order can be later than its license, as
    /// when it converts a trial.
    pub fn has_order_of(&self, license: &License, from: Timestamp) -> bool {
        license.order.map_or(license.created_at >= from, |order| self.contains(order))
    }
}

impl LicenseKey {
    /// Oldest first.
    pub fn tenures(&self) -> Vec<Tenure> {
        let mut runs = self.addresses.chunk_by(|_, later| later.is_correction).enumerate().peekable();
        let mut tenures = Vec::new();
        while let Some((number, run)) = runs.next() {
            let (addresses, next) = (
                run.iter().map(|address| address.record).collect(),
                runs.peek().map(|(_, next)| next[0].record),
            );
            tenures.push(Tenure { number, addresses, next });
        }
        tenures
    }

    /// The time of the person whose address is in this record. `None` for an address that was corrected, since a
    /// mistyped one may be a stranger's.
    pub fn tenure_of(&self, address: VaultId) -> Option<Tenure> {
        self.tenures().into_iter().find(|tenure| tenure.addresses.last() == Some(&address))
    }

    /// The [number](Tenure::number) of the present tenure.
    pub fn tenure_number(&self) -> usize {
        self.addresses.iter().skip(1).filter(|address| !address.is_correction).count()
    }

    pub fn has_had_customer(&self) -> bool {
        !self.addresses.is_empty()
    }

    pub fn was_corrected(&self) -> bool {
        self.addresses.iter().any(|address| address.is_correction)
    }

    fn require_customer(&self) -> Result<(), Refusal> {
        match self.issued.ok_or(Refusal::LicenseNotFound)?.customer {
            Some(_) => Ok(()),
            None => Err(Refusal::invalid("license_key")("has no customer's address".to_owned())),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum CustomerCommand {
    /// The key's text, licenses and seats stay.
    CorrectAddress {
        customer: VaultRef,
        reason: Option<VaultRef>,
    },
    SetName {
        name: Option<VaultRef>,
        reason: Option<VaultRef>,
    },
    AddNote {
        note: VaultRef,
    },
    RemoveNote {
        note_id: VaultId,
    },
    MailKey,
}

pub(super) fn decide(key: &LicenseKey, command: CustomerCommand) -> Result<KeyEvent, Refusal> {
    key.issued.ok_or(Refusal::LicenseNotFound)?;
    key.require_no_unredeemed_code()?;
    match command {
        CustomerCommand::CorrectAddress { customer, reason } => {
            Ok(KeyEvent::CustomerAddressCorrected { customer, reason })
        }
        CustomerCommand::SetName { name, reason } => Ok(KeyEvent::CustomerNamed { name, reason }),
        CustomerCommand::AddNote { .. } if key.notes.len() >= NOTES_MAX => Err(Refusal::invalid("text")(
            format!("would be one more than the {NOTES_MAX} notes that a key may have"),
        )),
        CustomerCommand::AddNote { note } => key.require_customer().map(|()| KeyEvent::NoteAdded { note }),
        CustomerCommand::RemoveNote { note_id } => key
            .notes
            .contains(&note_id)
            .then_some(KeyEvent::NoteRemoved { note_id })
            .ok_or(Refusal::NoteNotFound),
        CustomerCommand::MailKey
            if key.licenses.iter().all(|license| license.status() == Status::Cancelled) =>
        {
            Err(Refusal::invalid("license_key")("has no license that is not cancelled".to_owned()))
        }
        CustomerCommand::MailKey => key.require_customer().map(|()| KeyEvent::LicenseKeyMailRequested),
    }
}
