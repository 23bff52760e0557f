//! Sample data for `serve --demo`, written through the real write path with the clock set back.

mod tour;

use std::fmt;

use anyhow::{Context, Result};
use ledger::{
    Clock, Holder, Ledger, LicenseChange, LicenseView, Manager, NewActivation, NewBrand, NewLicense, Origin,
};
use ledger_domain::brand::ProductChange;
use ledger_domain::{Email, Instance, KeyFormat, KeyText, Metadata, Refusal, Status, TermsChange};
use serde::Serialize;

/// The customer who buys from both brands, and whom the tour looks up.
const AGENCY: &str = "agency@example.com";

#[derive(Serialize)]
pub struct Demo {
    brands: Vec<DemoBrand>,
    licenses: Vec<DemoLicense>,
    commands: Vec<tour::Step>,
}

#[derive(Serialize)]
struct DemoBrand {
    slug: &'static str,
    name: &'static str,
    api_key: String,
}

#[derive(Serialize)]
struct DemoLicense {
    brand: String,
    product_slug: String,
    customer_email: &'static str,
    license_key: String,
}

pub async fn fill_if_empty(ledger: &Ledger, clock: &Clock, url: &str) -> Result<Option<Demo>> {
    if ledger.brands().await?.is_empty() {
        let mut story = Story { ledger, clock, brands: Vec::new(), licenses: Vec::new() };
        let told = story.tell().await;
        clock.set_days_ago(0);
        match told {
            Ok(()) => {
                let Story { brands, licenses, .. } = story;
                return Ok(Some(Demo { commands: tour::steps(url, &brands[0].api_key), brands, licenses }));
            }
            // Another node began at the same moment.
            Err(error)
                if matches!(
                    error.downcast_ref(),
                    Some(ledger::Error::Refused(Refusal::BrandAlreadyExists { .. }))
                ) => {}
            Err(error) => return Err(error.context("cannot fill the demo")),
        }
    }
    tracing::info!(
        "this ledger has data, so no demo was added; `license-ledger brand new-key SLUG` gives an API key"
    );
    Ok(None)
}

struct Story<'run> {
    ledger: &'run Ledger,
    clock: &'run Clock,
    brands: Vec<DemoBrand>,
    licenses: Vec<DemoLicense>,
}

impl Story<'_> {
    async fn tell(&mut self) -> Result<()> {
        self.clock.set_days_ago(400);
        let acme = self.open_brand("acme", "Acme Plugins", KeyFormat::Uuid, false).await?;
        self.add_product(&acme, "seo-pro", "SEO Pro", Some(3), Some(365)).await?;
        self.add_product(&acme, "forms", "Acme Forms", None, None).await?;
        let orbit = self.open_brand("orbit", "Orbit Desktop", KeyFormat::Short, true).await?;
        self.add_product(&orbit, "studio", "Orbit Studio", Some(2), Some(365)).await?;

        self.clock.set_days_ago(390);
        self.sell(&acme, "seo-pro", "lapsed@example.org", &["https://old.example.org"]).await?;
        self.clock.set_days_ago(380);
        let renewing = self.sell(&acme, "seo-pro", "shop@example.net", &["https://shop.example.net"]).await?;
        self.clock.set_days_ago(200);
        self.sell(&acme, "forms", AGENCY, &["https://one.example.com", "https://two.example.com"]).await?;
        self.sell(&orbit, "pro", AGENCY, &["office-workstation"]).await?;
        self.clock.set_days_ago(90);
        let overdue = self.sell(&orbit, "studio", "overdue@example.org", &["studio-laptop"]).await?;

        self.clock.set_days_ago(20);
        self.ledger.renew(&acme, renewing.license.id, 365, Some("Yearly invoice paid".to_owned())).await?;
        let suspension = LicenseChange { status: Some(Status::Suspended), ..LicenseChange::default() };
        self.ledger.amend(&orbit, overdue.license.id, suspension, Some("Invoice overdue".to_owned())).await?;
        Ok(())
    }

    async fn open_brand(
        &mut self,
        slug: &'static str,
        name: &'static str,
        key_format: KeyFormat,
        starter_plans: bool,
    ) -> Result<Manager> {
        let new = NewBrand { slug: slug.to_owned(), name: name.to_owned(), key_format, starter_plans };
        self.brands.push(DemoBrand { slug, name, api_key: self.ledger.create_brand(new).await? });
        Ok(self.ledger.operate(slug, Origin::internal()).await?)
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
            terms: TermsChange { seat_limit: Some(seats), ..TermsChange::default() },
            duration_days: Some(duration_days),
            ..ProductChange::default()
        };
        self.ledger.add_product(brand, slug.to_owned(), settings).await?;
        Ok(())
    }

    async fn sell(
        &mut self,
        brand: &Manager,
        product_slug: &str,
        customer_email: &'static str,
        instances: &[&str],
    ) -> Result<LicenseView> {
        let new = NewLicense {
            customer_email: Email::parse(customer_email).map_err(anyhow::Error::msg)?,
            product_slug: product_slug.to_owned(),
            key: None,
            organization_id: None,
            expires_at: None,
            terms: TermsChange::default(),
        };
        let sold = self.ledger.provision(brand, new).await?;

        let holder = Holder::anonymous(Origin::internal());
        let key =
            self.ledger.find_key(&holder, &KeyText::parse(&sold.key).map_err(anyhow::Error::msg)?).await?;
        let key = key.context("a key that was just issued is missing")?;
        for instance in instances {
            let instance = Instance::parse(instance).map_err(anyhow::Error::msg)?;
            let new = NewActivation { instance, product_slug: None, metadata: Metadata::default() };
            self.ledger.activate(&holder, &key, new).await?;
        }
        self.licenses.push(DemoLicense {
            brand: brand.brand().slug.clone(),
            product_slug: product_slug.to_owned(),
            customer_email,
            license_key: sold.key.clone(),
        });
        Ok(sold)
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
        self.commands.iter().try_for_each(|step| writeln!(formatter, "\n# {}\n{}", step.title, step.command))
    }
}
