//! What the demo's customers did, and how many days ago.

use ledger_domain::Status;

use super::AGENCY;

/// How many customers are generated, besides the scripted ones.
const GENERATED_CUSTOMERS: u16 = 70;
const TRIALS: u16 = 16;
const TRADES: [&str; 10] =
    ["bakery", "clinic", "garage", "library", "florist", "brewery", "museum", "hostel", "nursery", "theatre"];

pub struct Customer {
    pub email: String,
    pub brand: &'static str,
    pub product_slug: &'static str,
    /// Whether the demo prints this customer's license key.
    pub is_shown: bool,
    pub start: Start,
    pub bought_days_ago: u16,
    pub actions: Vec<(u16, Action)>,
}

/// How a customer got their key.
pub enum Start {
    Purchase,
    /// On this site.
    Trial(String),
    Code,
}

pub enum Action {
    Activate(String),
    Deactivate(String),
    Renew(&'static str),
    SetStatus(Status, &'static str),
    /// A change of plan, which also converts a trial.
    MoveTo(&'static str, &'static str),
    SetSeats(u32, &'static str),
}

pub fn customers() -> Vec<Customer> {
    let (activate, deactivate) =
        (|site: &str| Action::Activate(site.to_owned()), |site: &str| Action::Deactivate(site.to_owned()));
    let shown = |email: &str, (brand, product_slug), bought_days_ago, actions| Customer {
        email: email.to_owned(),
        brand,
        product_slug,
        is_shown: true,
        start: Start::Purchase,
        bought_days_ago,
        actions,
    };
    let seo = ("acme", "seo-pro");
    let eventful = vec![
        (440, activate("https://agency.example.com")),
        (405, activate("https://cafe.example.org")),
        (360, activate("https://dentist.example.net")),
        (310, Action::SetSeats(6, "Upgrade for new clients")),
        (306, activate("https://hotel.example.org")),
        (280, activate("https://winery.example.com")),
        (250, deactivate("https://cafe.example.org")),
        (232, Action::SetStatus(Status::Suspended, "The key was posted on a forum")),
        (186, Action::SetStatus(Status::Valid, "The post was taken down")),
        (170, activate("https://gallery.example.net")),
        (150, activate("https://school.example.org")),
        (110, deactivate("https://dentist.example.net")),
        (50, Action::Renew("Yearly invoice paid, late")),
        (24, deactivate("https://hotel.example.org")),
    ];
    let two_sites =
        vec![(200, activate("https://one.example.com")), (160, activate("https://two.example.com"))];
    let renewing =
        vec![(380, activate("https://shop.example.net")), (20, Action::Renew("Yearly invoice paid"))];
    let overdue =
        vec![(90, activate("studio-laptop")), (20, Action::SetStatus(Status::Suspended, "Invoice overdue"))];
    let mut customers = vec![
        shown(AGENCY, seo, 440, eventful),
        shown(AGENCY, ("acme", "forms"), 200, two_sites),
        shown(AGENCY, ("orbit", "pro"), 200, vec![(200, activate("office-workstation"))]),
        shown("lapsed@example.org", seo, 390, vec![(390, activate("https://old.example.org"))]),
        shown("shop@example.net", seo, 380, renewing),
        shown("overdue@example.org", ("orbit", "studio"), 90, overdue),
    ];
    customers.extend((0..GENERATED_CUSTOMERS).map(generated));
    customers.extend((0..TRIALS).map(trying));
    customers
}

/// Sales grow over two years. The modulo arithmetic varies the details deterministically.
fn generated(number: u16) -> Customer {
    let name = format!("{}{}", TRADES[usize::from(number) % TRADES.len()], number / 10 + 1);
    let bought = 1 + number * 3 + number * number / 11 + number * 7 % 9;
    let (brand, product_slug, seats) = match number % 7 {
        0 => ("orbit", "studio", 2),
        3 => ("acme", "forms", 3),
        5 => ("acme", "seo-business", 3),
        _ => ("acme", "seo-pro", 3),
    };
    let start = if number % 14 == 1 { Start::Code } else { Start::Purchase };
    let site = |nth: u16| match brand {
        "orbit" => format!("{name}-desk-{}", nth + 1),
        _ => format!("https://{}{name}.example.com", ["", "shop.", "blog."][usize::from(nth)]),
    };
    let after = |days: u16, action| Some((bought.checked_sub(days)?, action));
    let activations =
        (0..=number % seats).map(|nth| after(nth * (9 + number % 40), Action::Activate(site(nth))));
    let mut actions = Vec::from_iter(activations.flatten());
    actions.extend(after(130, Action::Deactivate(site(0))).filter(|_| number % 6 == 2));
    actions.extend(after(60, Action::MoveTo("seo-agency", "Upgrade")).filter(|_| number % 14 == 5));
    let renews = matches!(start, Start::Purchase) && !number.is_multiple_of(5);
    actions.extend(after(350 + number % 20, Action::Renew("Yearly invoice paid")).filter(|_| renews));
    Customer {
        email: format!("{name}@example.com"),
        brand,
        product_slug,
        is_shown: false,
        start,
        bought_days_ago: bought,
        actions,
    }
}

/// Two in five buy, some of them a higher edition.
fn trying(number: u16) -> Customer {
    let name = format!("{}-trial{number}", TRADES[usize::from(number) % TRADES.len()]);
    let (started, edition) =
        (3 + number * 19, if number.is_multiple_of(2) { "seo-pro" } else { "seo-business" });
    let bought = started.checked_sub(4 + number % 9).filter(|_| number % 5 >= 3);
    Customer {
        email: format!("{name}@example.com"),
        brand: "acme",
        product_slug: "seo-pro",
        is_shown: false,
        start: Start::Trial(format!("https://{name}.example.com")),
        bought_days_ago: started,
        actions: Vec::from_iter(bought.map(|day| (day, Action::MoveTo(edition, "Bought after the trial")))),
    }
}
