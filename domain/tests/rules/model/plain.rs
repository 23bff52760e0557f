//! The rules once more, as plainly as they can be written.

use ledger_domain::Status;

use super::steps::{DAY, FIRST_STAGING_SITE, ModelRules, Origin, SECOND, Step};

type Outcome<T = ()> = Result<T, &'static str>;

pub struct ModelProduct {
    pub seats: u32,
    pub days: Option<u32>,
    pub updates_days: Option<u32>,
    pub trial_days: Option<u32>,
}

/// Numbered from 1.
pub const PRODUCTS: [ModelProduct; 4] = [
    ModelProduct { seats: 2, days: Some(365), updates_days: None, trial_days: Some(5) },
    ModelProduct { seats: 2, days: Some(6), updates_days: Some(3), trial_days: Some(2) },
    ModelProduct { seats: 3, days: None, updates_days: Some(10), trial_days: None },
    ModelProduct { seats: 1, days: None, updates_days: None, trial_days: Some(3) },
];

fn settings(product: u8) -> &'static ModelProduct {
    &PRODUCTS[usize::from(product) - 1]
}

fn after(days: Option<u32>, now: i64) -> Option<i64> {
    days.map(|days| now / SECOND * SECOND + i64::from(days) * DAY)
}

fn refuse_if(condition: bool, code: &'static str) -> Outcome {
    if condition { Err(code) } else { Ok(()) }
}

#[derive(Clone)]
pub struct ModelLicense {
    pub product: u8,
    former: Vec<u8>,
    pub status: Status,
    pub is_trial: bool,
    pub expiry: Option<i64>,
    pub updates: Option<i64>,
    pub seats: Option<u32>,
    pub sites: Vec<ModelSite>,
}

/// `record` is the number of the step that activated it.
#[derive(Clone)]
pub struct ModelSite {
    pub number: u8,
    pub record: u8,
    pub is_free: bool,
    pub parts: Option<[bool; 5]>,
}

#[derive(Clone, Default)]
pub struct Model {
    pub licenses: Vec<ModelLicense>,
    pub rules: ModelRules,
    /// The numbers of their records, until those are erased.
    pub text: Option<u8>,
    pub owner: Option<u8>,
    had_owner: bool,
    is_code: bool,
    pub is_unredeemed: bool,
    is_withdrawn: bool,
    archived: Vec<u8>,
    fourth_is_edition: bool,
}

impl ModelLicense {
    pub fn count(&self, is_free: bool) -> u32 {
        self.sites.iter().filter(|site| site.is_free == is_free).count() as u32
    }

    fn activate(&mut self, new: ModelSite, rules: &ModelRules) -> Outcome {
        let shared = |site: &ModelSite| {
            site.parts
                .zip(new.parts)
                .map_or(0, |(old, new)| (0..5).filter(|part| old[*part] == new[*part]).count())
        };
        if let Some(site) = self.sites.iter_mut().find(|site| site.number == new.number) {
            site.parts = new.parts.or(site.parts);
            return Ok(());
        }
        let may_succeed = new.number < FIRST_STAGING_SITE && !rules.floats && !rules.wants_code;
        let alike = self.sites.iter_mut().filter(|site| may_succeed && !site.is_free && shared(site) >= 3);
        if let Some(site) = alike.max_by_key(|site| (shared(site), site.record)) {
            (site.number, site.parts) = (new.number, new.parts);
            return Ok(());
        }
        let is_free = new.number >= FIRST_STAGING_SITE && self.count(true) < rules.free_staging_sites;
        if !is_free && self.seats.is_some_and(|seats| self.count(false) >= seats) {
            return Err("SEAT_LIMIT_REACHED");
        }
        self.sites.push(ModelSite { is_free, ..new });
        Ok(())
    }

    pub fn refusal(&self, now: i64) -> Option<&'static str> {
        let grace = if self.is_trial { 0 } else { 7 * DAY };
        match self.status {
            Status::Cancelled => Some("LICENSE_CANCELLED"),
            Status::Suspended => Some("LICENSE_SUSPENDED"),
            Status::Valid => self.expiry.filter(|expiry| now > expiry + grace).map(|_| "LICENSE_EXPIRED"),
        }
    }
}

impl Model {
    pub fn new(origin: Origin) -> Self {
        let (had_owner, is_code) = (origin == Origin::Customer, origin == Origin::Code);
        Self {
            text: Some(200),
            owner: had_owner.then_some(201),
            had_owner,
            is_code,
            is_unredeemed: is_code,
            ..Self::default()
        }
    }

    fn software(&self, product: u8) -> u8 {
        if product == 3 || product == 4 && self.fourth_is_edition { 1 } else { product }
    }

    fn accepts(&self, named: u8, license: &ModelLicense) -> bool {
        let software = self.software(license.product);
        named == license.product
            || named == software
            || self.software(named) == software && license.former.contains(&named)
    }

    fn find(&mut self, product: u8) -> Outcome<&mut ModelLicense> {
        self.licenses.iter_mut().find(|license| license.product == product).ok_or("LICENSE_NOT_FOUND")
    }

    fn require_on_sale(&self, product: u8) -> Outcome {
        refuse_if(self.archived.contains(&product), "PRODUCT_ARCHIVED")
    }

    fn license_of_software(&self, product: u8) -> impl Iterator<Item = &ModelLicense> {
        self.licenses.iter().filter(move |license| self.software(license.product) == self.software(product))
    }

    fn add(&mut self, product: u8, now: i64) -> Outcome<&mut ModelLicense> {
        refuse_if(self.is_unredeemed, "CODE_NOT_REDEEMED")?;
        refuse_if(self.license_of_software(product).next().is_some(), "LICENSE_ALREADY_EXISTS")?;
        let ModelProduct { seats, days, updates_days, .. } = *settings(product);
        let (expiry, updates) = (after(days, now), after(updates_days, now));
        let (former, sites) = (Vec::new(), Vec::new());
        self.licenses.push(ModelLicense {
            product,
            former,
            status: Status::Valid,
            is_trial: false,
            expiry,
            updates,
            seats: Some(seats),
            sites,
        });
        self.find(product)
    }

    fn sell(&mut self, product: u8, now: i64) -> Outcome<&mut ModelLicense> {
        self.require_on_sale(product)?;
        let Some(trial) =
            self.license_of_software(product).find(|license| license.is_trial).map(|trial| trial.product)
        else {
            return self.add(product, now);
        };
        let license = self.change_plan(trial, product, now)?;
        license.status = Status::Valid;
        Ok(license)
    }

    /// Also converts a trial.
    fn change_plan(&mut self, from: u8, to: u8, now: i64) -> Outcome<&mut ModelLicense> {
        if !self.find(from)?.is_trial && from == to {
            return self.find(from);
        }
        self.require_on_sale(to)?;
        let is_in_the_way =
            |other: &ModelLicense| other.product == to || self.software(from) != self.software(to);
        refuse_if(from != to && self.license_of_software(to).any(is_in_the_way), "LICENSE_ALREADY_EXISTS")?;
        let (license, new) = (self.find(from)?, settings(to));
        if license.is_trial || new.updates_days.is_none() {
            license.updates = after(new.updates_days, now);
        } else if license.updates.is_none() && license.expiry.is_some() {
            license.updates = after(new.updates_days, now).max(license.expiry);
        }
        if license.is_trial || settings(from).days.is_some() && new.days.is_none() {
            license.expiry = after(new.days, now);
        }
        license.former.push(from);
        (license.product, license.seats, license.is_trial) = (to, Some(new.seats), false);
        Ok(license)
    }

    fn select(&self, named: Option<u8>, site: u8, now: i64) -> Outcome<u8> {
        let rank = |license: &&ModelLicense| match license.refusal(now) {
            None if license.sites.iter().any(|active| active.number == site) => 0,
            None => 1,
            Some(_) => 2,
        };
        let accepted =
            self.licenses.iter().filter(|license| named.is_none_or(|named| self.accepts(named, license)));
        accepted.min_by_key(rank).map(|license| license.product).ok_or("LICENSE_NOT_FOUND")
    }

    /// A refusal may leave the model half changed.
    pub fn step(&mut self, (number, step): (u8, &Step), now: i64) -> Outcome {
        let (in_days, rules) = (|days: Option<i64>| days.map(|days| now + days * DAY), self.rules.clone());
        match *step {
            Step::Wait { .. } => {}
            Step::SetRules(ref new) => self.rules = new.clone(),
            Step::SetArchived { product, is_archived } => {
                self.archived.retain(|archived| *archived != product);
                self.archived.extend(is_archived.then_some(product));
            }
            Step::SetEdition(is_edition) => self.fourth_is_edition = is_edition,
            Step::WithdrawBatch => self.is_withdrawn = true,
            Step::Erase { is_whole: true } => {
                (self.text, self.owner) = (None, None);
                self.licenses.iter_mut().for_each(|license| license.status = Status::Cancelled);
            }
            // The license is selected before the key is asked.
            Step::Activate { .. } if self.is_unredeemed => return Err("CODE_NOT_REDEEMED"),
            Step::Activate { product, site, .. } if self.select(product, site, now).is_err() => {
                return Err("LICENSE_NOT_FOUND");
            }
            _ if self.text.is_none() => return Err("ERASED"),
            Step::Erase { is_whole: false } => self.owner = None,
            Step::Provision { product, days } => {
                let license = self.sell(product, now)?;
                license.expiry = in_days(days).or(license.expiry);
            }
            Step::ProvisionBundle { ref products } => {
                products.iter().try_for_each(|product| self.sell(*product, now).map(drop))?
            }
            Step::StartTrial { product } => {
                self.require_on_sale(product)?;
                refuse_if(self.is_unredeemed, "CODE_NOT_REDEEMED")?;
                let expiry = after(settings(product).trial_days, now).ok_or("TRIAL_NOT_OFFERED")?;
                let license = self.add(product, now)?;
                (license.is_trial, license.expiry, license.updates) = (true, Some(expiry), None);
            }
            Step::Convert { product } => self.change_plan(product, product, now).map(drop)?,
            Step::ChangePlan { product, to } => self.change_plan(product, to, now).map(drop)?,
            Step::Redeem => {
                refuse_if(!self.is_code, "INVALID_REQUEST")?;
                refuse_if(!self.is_unredeemed, "CODE_ALREADY_REDEEMED")?;
                refuse_if(self.is_withdrawn, "CODE_WITHDRAWN")?;
                (self.is_unredeemed, self.owner, self.had_owner) = (false, Some(number), true);
                self.add(1, now)?.expiry = None;
            }
            Step::Reissue { is_transfer: false } => self.text = Some(number),
            Step::Reissue { .. } | Step::IdentifyCustomer if self.is_unredeemed => {
                return Err("CODE_NOT_REDEEMED");
            }
            Step::Reissue { .. } => {
                (self.text, self.owner, self.had_owner) = (Some(number), Some(number), true)
            }
            Step::IdentifyCustomer if self.had_owner => return Err("INVALID_REQUEST"),
            Step::IdentifyCustomer => (self.owner, self.had_owner) = (Some(number), true),
            Step::Activate { product, site, parts, country } => {
                let license = self.find(self.select(product, site, now)?)?;
                license.refusal(now).map_or(Ok(()), Err)?;
                refuse_if(rules.only_in.is_some() && country != rules.only_in, "REGION_NOT_ALLOWED")?;
                license
                    .activate(ModelSite { number: site, record: number, is_free: false, parts }, &rules)?;
            }
            Step::Deactivate { product, site, code_for } => {
                let sites = &mut self.find(product)?.sites;
                let is_active = sites.iter().any(|active| active.number == site);
                refuse_if(rules.wants_code && code_for != Some(site) && is_active, "CONFIRMATION_REQUIRED")?;
                sites.retain(|active| active.number != site);
            }
            Step::Lapse { product, site } => self.find(product)?.sites.retain(|active| active.number != site),
            Step::SetStatus { product, status } => self.find(product)?.status = status,
            Step::SetSeats { product, seats: Some(0) } => {
                return self.find(product).and(Err("INVALID_REQUEST"));
            }
            Step::SetSeats { product, seats } => self.find(product)?.seats = seats,
            // A trial that loses its end is converted.
            Step::SetExpiry { product, days: None } => self.change_plan(product, product, now)?.expiry = None,
            Step::SetExpiry { product, days } => self.find(product)?.expiry = in_days(days),
            Step::SetUpdates { product, days } => self.find(product)?.updates = in_days(days),
            Step::Renew { product, days } => {
                let license = self.find(product)?;
                refuse_if(
                    license.status == Status::Cancelled || license.expiry.or(license.updates).is_none(),
                    "LICENSE_NOT_RENEWABLE",
                )?;
                for end in [&mut license.expiry, &mut license.updates].into_iter().flatten() {
                    *end = (*end).max(now / SECOND * SECOND) + i64::from(days) * DAY;
                }
            }
        }
        Ok(())
    }
}
