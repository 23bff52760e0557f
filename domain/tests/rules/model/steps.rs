//! The steps that a case is made of.

use ledger_domain::Status;
use proptest::prelude::*;

pub const SECOND: i64 = 1_000_000;
pub const DAY: i64 = 86_400 * SECOND;

/// How the key was issued.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Origin {
    Customer,
    Anonymous,
    /// For a lifetime license of product 1.
    Code,
}

pub fn origin() -> impl Strategy<Value = Origin> {
    prop_oneof![3 => Just(Origin::Customer), 1 => Just(Origin::Anonymous), 1 => Just(Origin::Code)]
}

/// Licenses are named by the number of the product that they have now, and days are counted from now.
#[derive(Clone, Debug)]
pub enum Step {
    Wait {
        micros: i64,
    },
    Provision {
        product: u8,
        days: Option<i64>,
    },
    ProvisionBundle {
        products: Vec<u8>,
    },
    /// Sites from 5 on are staging sites. A device has five parts, each of one of two makes.
    Activate {
        product: Option<u8>,
        site: u8,
        parts: Option<[bool; 5]>,
        country: Option<&'static str>,
    },
    /// `code_for` is the site whose code is given.
    Deactivate {
        product: u8,
        site: u8,
        code_for: Option<u8>,
    },
    Lapse {
        product: u8,
        site: u8,
    },
    SetRules(ModelRules),
    Reissue {
        is_transfer: bool,
    },
    /// Erases the whole key, or only its customer's address.
    Erase {
        is_whole: bool,
    },
    SetStatus {
        product: u8,
        status: Status,
    },
    SetSeats {
        product: u8,
        seats: Option<u32>,
    },
    SetExpiry {
        product: u8,
        days: Option<i64>,
    },
    Renew {
        product: u8,
        days: u32,
    },
    StartTrial {
        product: u8,
    },
    Convert {
        product: u8,
    },
    ChangePlan {
        product: u8,
        to: u8,
    },
    SetUpdates {
        product: u8,
        days: Option<i64>,
    },
    SetArchived {
        product: u8,
        is_archived: bool,
    },
    /// Whether product 4 is an edition of product 1, as product 3 always is.
    SetEdition(bool),
    IdentifyCustomer,
    Redeem,
    WithdrawBatch,
}

#[derive(Clone, Debug, Default)]
pub struct ModelRules {
    pub free_staging_sites: u32,
    pub only_in: Option<&'static str>,
    pub wants_code: bool,
    pub floats: bool,
}

pub const FIRST_STAGING_SITE: u8 = 5;

pub fn step() -> impl Strategy<Value = Step> {
    let (product, site, days) =
        (prop_oneof![2 => Just(1), 3 => 2..5_u8], 1..8_u8, || proptest::option::weighted(0.8, -9..12_i64));
    let status =
        prop_oneof![3 => Just(Status::Valid), 1 => Just(Status::Suspended), 1 => Just(Status::Cancelled)];
    // Whole days land exactly on an expiry or on the end of grace; a microsecond then steps past it.
    let micros = prop_oneof![4 => (1..5_i64).prop_map(|days| days * DAY), 1 => Just(1)];
    let country = |chance| proptest::option::weighted(chance, proptest::sample::select(vec!["DE", "FR"]));
    prop_oneof![
        3 => micros.prop_map(|micros| Step::Wait { micros }),
        2 => (product.clone(), days()).prop_map(|(product, days)| Step::Provision { product, days }),
        1 => proptest::sample::select(vec![vec![1], vec![1, 2], vec![2, 3]]).prop_map(|products| Step::ProvisionBundle { products }),
        12 => (proptest::option::of(product.clone()), site.clone(), any::<Option<[bool; 5]>>(), country(0.9))
            .prop_map(|(product, site, parts, country)| Step::Activate { product, site, parts, country }),
        4 => (product.clone(), site.clone(), proptest::option::of(site.clone()), any::<bool>())
            .prop_map(|(product, site, other, is_right)| Step::Deactivate { product, site, code_for: if is_right { Some(site) } else { other } }),
        1 => (product.clone(), site).prop_map(|(product, site)| Step::Lapse { product, site }),
        2 => (0..3_u32, country(0.2), any::<bool>(), proptest::bool::weighted(0.3))
            .prop_map(|(free_staging_sites, only_in, wants_code, floats)| Step::SetRules(ModelRules { free_staging_sites, only_in, wants_code, floats })),
        1 => any::<bool>().prop_map(|is_transfer| Step::Reissue { is_transfer }),
        1 => proptest::bool::weighted(0.2).prop_map(|is_whole| Step::Erase { is_whole }),
        2 => (product.clone(), status).prop_map(|(product, status)| Step::SetStatus { product, status }),
        1 => (product.clone(), proptest::option::of(0..4_u32)).prop_map(|(product, seats)| Step::SetSeats { product, seats }),
        1 => (product.clone(), days()).prop_map(|(product, days)| Step::SetExpiry { product, days }),
        2 => product.clone().prop_map(|product| Step::StartTrial { product }),
        1 => product.clone().prop_map(|product| Step::Convert { product }),
        3 => (product.clone(), product.clone()).prop_map(|(product, to)| Step::ChangePlan { product, to }),
        1 => (product.clone(), days()).prop_map(|(product, days)| Step::SetUpdates { product, days }),
        1 => (product.clone(), any::<bool>()).prop_map(|(product, is_archived)| Step::SetArchived { product, is_archived }),
        1 => proptest::bool::weighted(0.7).prop_map(Step::SetEdition),
        3 => prop_oneof![2 => Just(Step::IdentifyCustomer), 6 => Just(Step::Redeem), 1 => Just(Step::WithdrawBatch)],
        2 => (product, 1..9_u32).prop_map(|(product, days)| Step::Renew { product, days }),
    ]
}
