//! Staff, and the work that they do: at the desk, in bulk and through forms.

mod bulk;
mod every_page;
mod forms;
mod office;
mod orders;
mod people;
mod personal_data;
mod single_sign_on;
mod support_day;

use serde_json::json;

use crate::harness::{Shop, Visitor};

impl Shop {
    /// Adds `ROLE@example.com` to the staff, and signs them in.
    async fn hire(&self, role: &str) -> Visitor {
        let email = format!("{role}@example.com");
        self.brand.add_staff(&email, role).await;
        Visitor::of_staff(self, &email).await
    }

    /// They expire on 1 January 2090, and belong to `buyer-NUMBER@example.com`.
    pub async fn import_licenses(&self, product: &str, count: usize) {
        let row =
            |number| format!("{product}-KEY-{number:08},buyer-{number}@example.com,{product},2090-01-01\n");
        let rows = String::from_iter((0..count).map(row));
        self.ledger.save("many.csv", format!("license_key,customer_email,product_slug,expires_at\n{rows}"));
        let report = self.ledger.run(&["import", "many.csv", "--brand", "acme"]).await.expect(0);
        assert_eq!(report["imported"], json!(count));
    }
}
