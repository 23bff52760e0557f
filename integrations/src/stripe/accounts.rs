//! Reads the `STRIPE_*` variables. The suffix `__<BRAND>` names a brand; a variable without it is for the default
//! brand.

use std::collections::BTreeMap;
use std::fmt;

use crate::setting::{BadSetting, to_variable_name};

const API_BASE_DEFAULT: &str = "https://api.stripe.com/";

#[derive(Clone, Debug, Default)]
pub struct Accounts {
    /// By the brand's suffix, which is empty for the default brand.
    variables: BTreeMap<String, Variables>,
    api_base: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Account {
    pub secret_key: Option<Secret>,
    pub webhook_secrets: Vec<Secret>,
    /// `None` accepts both.
    pub mode: Option<Mode>,
    /// Price ids by the `<PRODUCT>` of `STRIPE_PRICE_<PRODUCT>`.
    pub prices: BTreeMap<String, String>,
    /// Ends in a slash, and has no `v1`.
    pub api_base: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Live,
    Test,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

#[derive(Clone, Debug, Default)]
struct Variables {
    secret_key: Option<Secret>,
    webhook_secrets: Option<Vec<Secret>>,
    mode: Option<Mode>,
    prices: BTreeMap<String, String>,
}

impl Accounts {
    pub fn from_env() -> Result<Self, BadSetting> {
        let text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        Self::from_variables(std::env::vars_os().map(|(name, value)| (text(name), text(value))))
    }

    /// Ignores empty variables, and `STRIPE_*` variables that belong to other programs.
    pub fn from_variables(variables: impl IntoIterator<Item = (String, String)>) -> Result<Self, BadSetting> {
        let mut accounts = Self::default();
        for (variable, value) in variables {
            if let Some(name) = variable.strip_prefix("STRIPE_").filter(|_| !value.is_empty()) {
                let set = accounts.set(&to_variable_name(name), value.trim());
                set.map_err(|problem| BadSetting { variable, problem })?;
            }
        }
        for (brand, Variables { secret_key, mode, .. }) in &accounts.variables {
            if mode.zip(secret_key.as_ref().and_then(Secret::mode)).is_some_and(|(set, keys)| set != keys) {
                let variable = format!("STRIPE_MODE__{brand}").trim_end_matches('_').to_owned();
                return Err(BadSetting { variable, problem: "contradicts the mode of the secret key" });
            }
        }
        Ok(accounts)
    }

    /// `None` if nothing is set for the brand. A variable with the brand's suffix overrides one without.
    pub fn for_brand(&self, brand_slug: &str, is_default: bool) -> Option<Account> {
        let plain = self.variables.get("").filter(|_| is_default);
        let sources =
            Vec::from_iter(self.variables.get(&to_variable_name(brand_slug)).into_iter().chain(plain));
        let mode = |source: &&Variables| source.mode.or_else(|| source.secret_key.as_ref()?.mode());
        (!sources.is_empty()).then(|| Account {
            secret_key: sources.iter().find_map(|source| source.secret_key.clone()),
            webhook_secrets: sources
                .iter()
                .find_map(|source| source.webhook_secrets.clone())
                .unwrap_or_default(),
            mode: sources.iter().find_map(mode),
            prices: sources.iter().rev().flat_map(|source| source.prices.clone()).collect(),
            api_base: self.api_base().to_owned(),
        })
    }

    pub fn is_empty(&self) -> bool {
        self.variables.is_empty()
    }

    pub fn api_base(&self) -> &str {
        self.api_base.as_deref().unwrap_or(API_BASE_DEFAULT)
    }

    fn set(&mut self, name: &str, value: &str) -> Result<(), &'static str> {
        match name.split_once("__").unwrap_or((name, "")) {
            ("API_BASE", "") => self.api_base = Some(api_base(value)?),
            ("SECRET_KEY", brand) => {
                let key = Secret::new(value).filter(|_| value.starts_with("sk_") || value.starts_with("rk_"));
                self.brand(brand).secret_key = Some(key.ok_or("must be a key that starts with sk_ or rk_")?);
            }
            ("WEBHOOK_SECRET", brand) => {
                let secrets: Option<_> = value.split(',').map(|secret| Secret::new(secret.trim())).collect();
                self.brand(brand).webhook_secrets =
                    Some(secrets.ok_or("must list signing secrets (whsec_...), separated by commas")?);
            }
            ("MODE", brand) => {
                self.brand(brand).mode = Some(match value {
                    "live" => Mode::Live,
                    "test" => Mode::Test,
                    _ => return Err("must be live or test"),
                });
            }
            (name, brand) => {
                if let Some(product) = name.strip_prefix("PRICE_") {
                    if !super::parse::is_id(value) || value.starts_with("prod_") {
                        return Err("must be the id of a price, such as price_1Abc");
                    }
                    self.brand(brand).prices.insert(product.to_owned(), value.to_owned());
                }
            }
        }
        Ok(())
    }

    fn brand(&mut self, name: &str) -> &mut Variables {
        self.variables.entry(name.to_owned()).or_default()
    }
}

impl Account {
    /// What `STRIPE_PRICE_<PRODUCT>` says.
    pub fn price_of(&self, product_slug: &str) -> Option<&str> {
        self.prices.get(&to_variable_name(product_slug)).map(String::as_str)
    }

    /// The `<PRODUCT>` of each `STRIPE_PRICE_<PRODUCT>` that matches none of `product_slugs`.
    pub fn unmatched_price_variables<'slug>(
        &self,
        product_slugs: impl Iterator<Item = &'slug str>,
    ) -> Vec<String> {
        let named = Vec::from_iter(product_slugs.map(to_variable_name));
        self.prices.keys().filter(|product| !named.contains(product)).cloned().collect()
    }

    pub fn accepts(&self, mode: Mode) -> bool {
        self.mode.is_none_or(|own| own == mode)
    }
}

impl Secret {
    fn new(text: &str) -> Option<Self> {
        (!text.is_empty() && text.chars().all(|c| c.is_ascii_graphic())).then(|| Self(text.to_owned()))
    }

    pub fn expose(&self) -> &str {
        &self.0
    }

    /// Whether it is a key that has only some permissions.
    pub(super) fn is_restricted(&self) -> bool {
        self.0.starts_with("rk_")
    }

    pub(super) fn mode(&self) -> Option<Mode> {
        match self.0.split('_').nth(1)? {
            "live" => Some(Mode::Live),
            "test" => Some(Mode::Test),
            _ => None,
        }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Secret(..)")
    }
}

fn api_base(text: &str) -> Result<String, &'static str> {
    let url = reqwest::Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.ok_or("must be a URL such as https://api.stripe.com")?;
    Ok(format!("{}/", url.as_str().trim_end_matches('/').trim_end_matches("/v1")))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn accounts(variables: &[(&str, &str)]) -> Result<Accounts, BadSetting> {
        Accounts::from_variables(variables.iter().map(|(name, value)| (name.to_string(), value.to_string())))
    }

    #[test]
    fn plain_variables_are_the_default_brands_alone() {
        let accounts = accounts(&[
            ("STRIPE_SECRET_KEY", "sk_live_hidden"),
            ("STRIPE_PRICE_PRO_PLUS", "price_1"),
            ("STRIPE_WEBHOOK_SECRET__WP_ROCKET", "whsec_hidden, whsec_new"),
            ("STRIPE_MODE__OTHER", ""),
        ])
        .unwrap();
        let (default, rocket) =
            (accounts.for_brand("acme", true).unwrap(), accounts.for_brand("wp-rocket", false).unwrap());
        assert_eq!((default.mode, default.price_of("pro-plus")), (Some(Mode::Live), Some("price_1")));
        assert_eq!((rocket.mode, rocket.secret_key, rocket.webhook_secrets.len()), (None, None, 2));
        assert!(accounts.for_brand("other", false).is_none());
        assert!(!format!("{accounts:?}").contains("hidden"));
    }

    #[test]
    fn a_bad_value_names_its_variable() {
        for (variable, value) in [
            ("STRIPE_SECRET_KEY__ACME", "pk_test_1"),
            ("STRIPE_WEBHOOK_SECRET", "whsec_1,"),
            ("STRIPE_MODE", "sandbox"),
            ("STRIPE_MODE", "live"),
            ("STRIPE_PRICE_PRO", "prod_1"),
            ("STRIPE_API_BASE", "stripe"),
        ] {
            let refused = accounts(&[("STRIPE_SECRET_KEY", "sk_test_1"), (variable, value)]).unwrap_err();
            assert_eq!(refused.variable, variable);
        }
    }
}
