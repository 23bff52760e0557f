//! What the console and the portal both say of a seat that they free.

use ledger_app::LicenseRow;
use ledger_app::licensing::ActivationView;
use ledger_domain::Instance;

use super::display::{FormatDate, FormatNumber};
use super::notice::Notice;

/// How many of a host's seats are looked through for the same site.
pub const SEATS_ON_HOST_MAX: u32 = 100;

/// `seat` is as it was before the request; the others are as they are after it.
pub fn freed_notice(seat: &ActivationView, on_host: &[ActivationView], license: &LicenseRow) -> Notice {
    let site = &seat.instance_identifier;
    let parsed = |seat: &ActivationView| {
        Instance::parse(&seat.instance_identifier).map(|site| site.normalized().to_owned())
    };
    let is_back = |other: &ActivationView| {
        other.deactivated_at.is_none() && other.license_id == seat.license_id && parsed(other) == parsed(seat)
    };
    let full_at = license.terms.seat_limit.filter(|limit| license.seats_used >= *limit);
    let notice = match (seat.deactivated_at, full_at) {
        (Some(_), _) => Notice::plain(format!("That seat of {site} had been freed already.")).warning(),
        (None, Some(_)) => Notice::of_change(format!("{site} no longer holds that seat.")),
        (None, None) => Notice::of_change(format!("The seat of {site} is free.")),
    };
    let notice = notice.but(
        seat.offline_until
            .map(|until| format!("It can go on working offline until {} UTC.", until.date_time())),
    );
    if on_host.iter().any(is_back) {
        return notice.but(Some("It has activated again since, and holds a seat now."));
    }
    notice.but(full_at.map(|limit| {
        format!(
            "No seat is free, since {} of {} are still in use.",
            license.seats_used.with_commas(),
            limit.with_commas()
        )
    }))
}
