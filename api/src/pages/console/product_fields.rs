//! The fields in which a form asks for products.

use ledger_domain::brand::Product;

use super::ConsoleSession;
use crate::error::{ApiError, Result};
use crate::pages::form::{Control, Field};

/// The most products, and the most bundles, that a form lists.
pub const OPTIONS_MAX: usize = 500;

impl ConsoleSession {
    /// The slug and name of each product that `is_listed`. `None` if they are too many to choose from, so that a form
    /// must ask for a slug.
    pub fn product_options(&self, is_listed: impl Fn(&Product) -> bool) -> Option<Vec<(String, String)>> {
        let products = &self.reader.brand().products;
        let options = products
            .values()
            .filter(|product| is_listed(product))
            .map(|product| (product.slug.clone(), product.name.clone()));
        (products.size() <= OPTIONS_MAX).then(|| options.collect())
    }

    /// The field `product_slug`, for one of the products that `is_listed`.
    pub fn product_field(&self, is_listed: impl Fn(&Product) -> bool) -> Field {
        let field = match self.product_options(is_listed) {
            Some(options) => Field::new("product_slug", "Product", Control::Choice(options)),
            None => Field::new("product_slug", "Product", Control::Text).hint("Its slug."),
        };
        field.required().error_codes(&["PRODUCT_NOT_FOUND", "PRODUCT_ARCHIVED", "LICENSE_ALREADY_EXISTS"])
    }

    /// The field `product_slugs`, for several of the products that `is_listed`, and the slugs that were submitted in it.
    pub fn products_field(
        &self,
        label: &'static str,
        is_listed: impl Fn(&Product) -> bool,
    ) -> (Field, Result<Vec<String>>) {
        const NAME: &str = "product_slugs";
        let (field, slugs) = match self.product_options(is_listed) {
            Some(options) => (Field::new(NAME, label, Control::Checks(options)), self.input.all(NAME)),
            None => (
                Field::new(NAME, label, Control::Lines).hint("One slug on each line."),
                self.input.lines(NAME),
            ),
        };
        match slugs.iter().find(|slug| self.reader.brand().product(slug).is_err()) {
            Some(unknown) => {
                (field, Err(ApiError::invalid(NAME, format!("no product has the slug {unknown}"))))
            }
            None => (field, Ok(slugs)),
        }
    }
}

pub fn is_on_sale(product: &Product) -> bool {
    !product.is_archived
}
