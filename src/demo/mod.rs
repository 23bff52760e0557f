//! Sample data for `serve --demo`, written through the real write path with the clock set back.

mod script;
mod tour;

use std::collections::HashMap;
use std::fmt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use ledger_app::Services;
use ledger_app::catalog::NewBrand;
use ledger_app::identity::{Holder, Manager, NewApiKey, ScopeName};
use ledger_app::licensing::{LicenseChange, LicenseView, NewActivation, NewLicense};
use ledger_domain::brand::ProductChange;
use ledger_domain::{Email, Instance, KeyFormat, KeyText, Refusal, TermsChange};
use ledger_store::{Clock, RequestContext};
use serde::Serialize;

use self::script::{Action, Customer};

/// The customer who buys from both brands, and whom the tour looks up.
const AGENCY: &str = "agency@example.com";

#[derive(Serialize)]
pub struct Demo {
    brands: Vec<DemoBrand>,
    licenses: Vec<DemoLicense>,
    commands: Vec<tour::Step>,
    console_url: String,
    portal_url: String,
    /// Where the portal's codes go, unless `SMTP_URL` is set.
    mail_folder: PathBuf,
}

#[derive(Serialize)]
struct DemoBrand {
    slug: &'static str,
    name: &'static str,
    api_key: String,
}

#[derive(Serialize)]
struct DemoLicense {
    brand: &'static str,
    product_slug: &'static str,
    customer_email: String,
    license_key: String,
}

pub async fn fill_if_empty(
    services: &Services,
    clock: &Clock,
    url: &str,
    mail_folder: PathBuf,
) -> Result<Option<Demo>> {
    if services.brands.all().await?.is_empty() {
        let mut builder = DemoBuilder { services, clock, brands: Vec::new(), licenses: Vec::new() };
        let filled = builder.fill().await;
        clock.set_days_ago(0);
        match filled {
            Ok(()) => {
                let DemoBuilder { brands, licenses, .. } = builder;
                return Ok(Some(Demo {
                    commands: tour::steps(url, &brands[0].api_key),
                    brands,
                    licenses,
                    console_url: format!("{url}/console"),
                    portal_url: format!("{url}/portal"),
                    mail_folder,
                }));
            }
            // Another node started filling the demo at the same moment.
            Err(error)
                if matches!(
                    error.downcast_ref(),
                    Some(ledger_store::Error::Refused(Refusal::BrandAlreadyExists { .. }))
                ) => {}
            Err(error) => return Err(error.context("cannot fill the demo")),
        }
    }
    tracing::info!(
        "this ledger has data, so no demo was added; `license-ledger brand new-key SLUG` gives an API key"
    );
    Ok(None)
}

struct DemoBuilder<'run> {
    services: &'run Services,
    clock: &'run Clock,
    brands: Vec<DemoBrand>,
    licenses: Vec<DemoLicense>,
}

impl DemoBuilder<'_> {
    async fn fill(&mut self) -> Result<()> {
        self.clock.set_days_ago(730);
        let acme = self.add_brand("acme", "Acme Plugins", KeyFormat::Uuid, false).await?;
        self.add_product(&acme, "seo-pro", "SEO Pro", Some(3), Some(365)).await?;
        self.add_product(&acme, "forms", "Acme Forms", None, None).await?;
        let orbit = self.add_brand("orbit", "Orbit Desktop", KeyFormat::Short, true).await?;
        self.add_product(&orbit, "studio", "Orbit Studio", Some(2), Some(365)).await?;
        let brands = [self.support_manager(&acme).await?, self.support_manager(&orbit).await?];

        let (customers, mut sold) = (script::customers(), HashMap::new());
        for days_ago in (0..730).rev() {
            self.clock.set_days_ago(days_ago);
            for (number, customer) in customers.iter().enumerate() {
                let brand = &brands[usize::from(customer.brand == "orbit")];
                if customer.bought_days_ago == days_ago {
                    sold.insert(number, self.sell(brand, customer).await?);
                }
                for (_, action) in customer.actions.iter().filter(|(day, _)| *day == days_ago) {
                    self.perform(brand, &sold[&number], action).await?;
                }
            }
        }
        Ok(())
    }

    /// Acts through an API key named "Support", so that the demo's histories show an actor.
    async fn support_manager(&self, brand: &Manager) -> Result<Manager> {
        let new = NewApiKey { scope: ScopeName::Brand, product_slug: None, name: Some("Support".to_owned()) };
        let api_key = self.services.api_keys.issue(brand, new).await?.api_key;
        Ok(self
            .services
            .api_keys
            .authenticate(api_key.as_bytes())
            .await?
            .into_manager(RequestContext::internal())?)
    }

    async fn add_brand(
        &mut self,
        slug: &'static str,
        name: &'static str,
        key_format: KeyFormat,
        starter_plans: bool,
    ) -> Result<Manager> {
        let new = NewBrand { slug: slug.to_owned(), name: name.to_owned(), key_format, starter_plans };
        self.brands.push(DemoBrand { slug, name, api_key: self.services.catalog.create_brand(new).await? });
        Ok(self.services.api_keys.operator_of(slug).await?)
    }

    async fn add_product(
        &self,
        brand: &Manager,
        slug: &str,
        name: &str,
        seats: Option<u32>,
        duration_days: Option<u32>,
    ) -> Result<()> {
        let settings = ProductChange {
            name: Some(name.to_owned()),
            terms: TermsChange {
                seat_limit: Some(seats),
                grace_days: duration_days.map(|_| 10),
                ..TermsChange::default()
            },
            duration_days: Some(duration_days),
            ..ProductChange::default()
        };
        self.services.catalog.add_product(brand, slug.to_owned(), settings).await?;
        Ok(())
    }

    async fn sell(&mut self, brand: &Manager, customer: &Customer) -> Result<LicenseView> {
        let new = NewLicense {
            customer_email: Email::parse(&customer.email).map_err(anyhow::Error::msg)?,
            product_slug: customer.product_slug.to_owned(),
            key: None,
            organization_id: None,
            expires_at: None,
            terms: TermsChange::default(),
        };
        let sold = self.services.licenses.provision(brand, new).await?;
        self.licenses.extend(customer.is_shown.then(|| DemoLicense {
            brand: customer.brand,
            product_slug: customer.product_slug,
            customer_email: customer.email.clone(),
            license_key: sold.key.clone(),
        }));
        Ok(sold)
    }

    async fn perform(&self, brand: &Manager, sold: &LicenseView, action: &Action) -> Result<()> {
        let (services, id, holder) =
            (self.services, sold.license.id, Holder::anonymous(RequestContext::internal()));
        let key =
            services.keys.find(&holder, &KeyText::parse(&sold.key).map_err(anyhow::Error::msg)?).await?;
        let key = key.context("a key that was just issued is missing")?;
        let site = |site: &str| Instance::parse(site).map_err(anyhow::Error::msg);
        let amend = async |change, reason: &str| {
            services.licenses.amend(brand, id, change, Some(reason.to_owned())).await
        };
        match *action {
            Action::Activate(ref name) => {
                services.seats.activate(&holder, &key, NewActivation::of(site(name)?)).await.map(drop)
            }
            Action::Deactivate(ref name) => {
                services.seats.deactivate_instance(&holder, &key, &site(name)?, None, None).await.map(drop)
            }
            Action::Renew(reason) => {
                services.licenses.renew(brand, id, 365, Some(reason.to_owned())).await.map(drop)
            }
            Action::SetStatus(status, reason) => {
                amend(LicenseChange { status: Some(status), ..LicenseChange::default() }, reason)
                    .await
                    .map(drop)
            }
            Action::SetSeats(seats, reason) => {
                let terms = TermsChange { seat_limit: Some(Some(seats)), ..TermsChange::default() };
                amend(LicenseChange { terms, ..LicenseChange::default() }, reason).await.map(drop)
            }
        }?;
        Ok(())
    }
}

impl fmt::Display for Demo {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(formatter, "Demo brands, with API keys that are shown only this once:")?;
        for DemoBrand { slug, name, api_key } in &self.brands {
            writeln!(formatter, "  {slug:6} {name:14} {api_key}")?;
        }
        writeln!(formatter, "\nDemo licenses:")?;
        for DemoLicense { product_slug, customer_email, license_key, .. } in &self.licenses {
            writeln!(formatter, "  {product_slug:8} {customer_email:20} {license_key}")?;
        }
        writeln!(formatter, "\nTry these in order, in another terminal:")?;
        self.commands
            .iter()
            .try_for_each(|step| writeln!(formatter, "\n# {}\n{}", step.title, step.command))?;
        let Self { console_url, portal_url, mail_folder, brands, .. } = self;
        writeln!(
            formatter,
            "\nOpen {console_url}, sign in with {}, and search for {AGENCY}.",
            brands[0].api_key
        )?;
        writeln!(
            formatter,
            "Open {portal_url} to be that customer. Without SMTP_URL, the code is in {}.",
            mail_folder.display()
        )
    }
}
