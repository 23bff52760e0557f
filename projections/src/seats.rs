//! The active seats of a short key, packed into one value.
//!
//! Most keys have few events and few seats. A row with two index entries for each seat would take six times the room,
//! and make every activation touch two more pages at random. So these seats are kept only in the key's snapshot, which
//! every append rewrites, and where the view `read.activations` reads them. When the key stops being short, they get
//! rows.
//!
//! The value is the number of licenses (1 byte) and their ids (16 each), and then for each seat its license's place in
//! that list (1), its kind (1), its id (16), its instance (32) and its time in microseconds (8, big-endian).

use ledger_domain::license_key::{Activation, LicenseKey, SeatKind};
use ledger_domain::{Digest, EncodingError, Timestamp, VaultId};
use uuid::Uuid;

/// A key is short up to this many events. Stored rows depend on the number, so a change needs a rebuild.
pub const SHORT_KEY_EVENTS_MAX: i64 = 64;

pub const fn is_short_key(version: i64) -> bool {
    version <= SHORT_KEY_EVENTS_MAX
}

const ID_BYTES: usize = 16;
const SEAT_BYTES: usize = 58;
/// The view takes a kind at an odd place for a staging site.
const KINDS: [SeatKind; 4] =
    [SeatKind::Paid, SeatKind::Staging, SeatKind::Imported, SeatKind::ImportedStaging];

/// Moves the seats out of a short key's state; `None` if it has none.
pub(crate) fn pack(key: &mut LicenseKey) -> Option<Vec<u8>> {
    let seats: usize = key.licenses.iter().map(|license| license.activations.size()).sum();
    if seats == 0 {
        return None;
    }
    let mut packed = Vec::with_capacity(1 + ID_BYTES * key.licenses.len() + SEAT_BYTES * seats);
    // Each license takes an event, so a short key's count of them fits.
    packed.push(key.licenses.len() as u8);
    key.licenses.iter().for_each(|license| packed.extend_from_slice(license.id.0.as_bytes()));
    for (place, license) in (0..).zip(&mut key.licenses) {
        for (instance, Activation { id, at, seat }) in &std::mem::take(&mut license.activations) {
            packed.extend_from_slice(&[place, kind_byte(*seat)]);
            packed.extend_from_slice(id.0.as_bytes());
            packed.extend_from_slice(&instance.0);
            packed.extend_from_slice(&at.micros().to_be_bytes());
        }
    }
    Some(packed)
}

/// Puts the seats back into the state that [`pack`] left.
pub(crate) fn unpack(packed: &[u8], key: &mut LicenseKey) -> Result<(), EncodingError> {
    let damaged = || EncodingError("the seats are damaged".to_owned());
    let mut of_licenses = Vec::from_iter(key.licenses.iter().map(|license| license.activations.clone()));
    for seat in packed.get(1 + ID_BYTES * key.licenses.len()..).ok_or_else(damaged)?.chunks(SEAT_BYTES) {
        let (place, instance, activation) = read_seat(seat).ok_or_else(damaged)?;
        of_licenses.get_mut(place).ok_or_else(damaged)?.insert_mut(instance, activation);
    }
    key.licenses.iter_mut().zip(of_licenses).for_each(|(license, seats)| license.restore_activations(seats));
    Ok(())
}

fn kind_byte(kind: SeatKind) -> u8 {
    u8::from(kind.is_imported()) << 1 | u8::from(kind.is_staging())
}

fn read_seat(bytes: &[u8]) -> Option<(usize, Digest, Activation)> {
    let (&[place, kind], bytes) = bytes.split_first_chunk()?;
    let (&id, bytes) = bytes.split_first_chunk()?;
    let (&instance, micros) = bytes.split_first_chunk()?;
    let activation = Activation {
        id: VaultId(Uuid::from_bytes(id)),
        at: Timestamp::from_micros(i64::from_be_bytes(micros.try_into().ok()?))?,
        seat: *KINDS.get(usize::from(kind))?,
    };
    Some((place.into(), Digest(instance), activation))
}
