//! What the demo's customers did, and how many days ago.

use ledger_domain::Status;

use super::AGENCY;

/// Besides those with a story of their own.
const ORDINARY_CUSTOMERS: u16 = 70;
const TRADES: [&str; 10] =
    ["bakery", "clinic", "garage", "library", "florist", "brewery", "museum", "hostel", "nursery", "theatre"];

pub struct Customer {
    pub email: String,
    pub brand: &'static str,
    pub product_slug: &'static str,
    /// Its key is printed.
    pub is_shown: bool,
    pub bought_days_ago: u16,
    pub deeds: Vec<(u16, Deed)>,
}

pub enum Deed {
    Activate(String),
    Deactivate(String),
    Renew(&'static str),
    SetStatus(Status, &'static str),
    SetSeats(u32, &'static str),
}

pub fn customers() -> Vec<Customer> {
    let (up, down) =
        (|site: &str| Deed::Activate(site.to_owned()), |site: &str| Deed::Deactivate(site.to_owned()));
    let shown = |email: &str, (brand, product_slug), bought_days_ago, deeds| Customer {
        email: email.to_owned(),
        brand,
        product_slug,
        is_shown: true,
        bought_days_ago,
        deeds,
    };
    let seo = ("acme", "seo-pro");
    let eventful = vec![
        (440, up("https://agency.example.com")),
        (405, up("https://cafe.example.org")),
        (360, up("https://dentist.example.net")),
        (310, Deed::SetSeats(6, "Upgrade for new clients")),
        (306, up("https://hotel.example.org")),
        (280, up("https://winery.example.com")),
        (250, down("https://cafe.example.org")),
        (232, Deed::SetStatus(Status::Suspended, "The key was posted on a forum")),
        (186, Deed::SetStatus(Status::Valid, "The post was taken down")),
        (170, up("https://gallery.example.net")),
        (150, up("https://school.example.org")),
        (110, down("https://dentist.example.net")),
        (50, Deed::Renew("Yearly invoice paid, late")),
        (24, down("https://hotel.example.org")),
    ];
    let two_sites = vec![(200, up("https://one.example.com")), (160, up("https://two.example.com"))];
    let renewing = vec![(380, up("https://shop.example.net")), (20, Deed::Renew("Yearly invoice paid"))];
    let overdue =
        vec![(90, up("studio-laptop")), (20, Deed::SetStatus(Status::Suspended, "Invoice overdue"))];
    let mut customers = vec![
        shown(AGENCY, seo, 440, eventful),
        shown(AGENCY, ("acme", "forms"), 200, two_sites),
        shown(AGENCY, ("orbit", "pro"), 200, vec![(200, up("office-workstation"))]),
        shown("lapsed@example.org", seo, 390, vec![(390, up("https://old.example.org"))]),
        shown("shop@example.net", seo, 380, renewing),
        shown("overdue@example.org", ("orbit", "studio"), 90, overdue),
    ];
    customers.extend((0..ORDINARY_CUSTOMERS).map(ordinary));
    customers
}

/// Sales grow over two years. The remainders only scatter the rest, the same way each time.
fn ordinary(number: u16) -> Customer {
    let name = format!("{}{}", TRADES[usize::from(number) % TRADES.len()], number / 10 + 1);
    let bought = 1 + number * 3 + number * number / 11 + number * 7 % 9;
    let (brand, product_slug, seats) = match number % 7 {
        0 => ("orbit", "studio", 2),
        3 => ("acme", "forms", 3),
        _ => ("acme", "seo-pro", 3),
    };
    let site = |nth: u16| match brand {
        "orbit" => format!("{name}-desk-{}", nth + 1),
        _ => format!("https://{}{name}.example.com", ["", "shop.", "blog."][usize::from(nth)]),
    };
    let after = |days: u16, deed| Some((bought.checked_sub(days)?, deed));
    let activations =
        (0..=number % seats).map(|nth| after(nth * (9 + number % 40), Deed::Activate(site(nth))));
    let mut deeds = Vec::from_iter(activations.flatten());
    deeds.extend(after(130, Deed::Deactivate(site(0))).filter(|_| number % 6 == 2));
    let renews = product_slug != "forms" && !number.is_multiple_of(5);
    deeds.extend(after(350 + number % 20, Deed::Renew("Yearly invoice paid")).filter(|_| renews));
    Customer {
        email: format!("{name}@example.com"),
        brand,
        product_slug,
        is_shown: false,
        bought_days_ago: bought,
        deeds,
    }
}
