//! The commands that the demo prints for a first try. They need only curl and sed.

use serde::Serialize;

use super::AGENCY;

#[derive(Serialize)]
pub struct Step {
    pub title: &'static str,
    pub command: String,
}

pub fn steps(url: &str, api_key: &str, code: &str) -> Vec<Step> {
    let curl = r"curl -sSw '\n'";
    let brand = format!(r#"{curl} -H "$AUTH""#);
    let field = |name: &str| format!(r#"$(echo "$LICENSE" | sed 's/.*"{name}":"\([^"]*\)".*/\1/')"#);
    let site = |host: &str| {
        format!(r#"-d '{{"license_key":"'$KEY'","instance_identifier":"https://{host}.example.com"}}'"#)
    };
    let set_status =
        |status: &str| format!(r#"{brand} -X PATCH $API/brands/licenses/$ID -d '{{"status":"{status}"}}'"#);
    let order = format!(r#"{{"customer_email":"{AGENCY}","product_slug":"seo-pro","seat_limit":2}}"#);
    let id = r#"$(echo "$LICENSE" | sed 's/^{"id":"\([^"]*\)".*/\1/')"#;

    [
        ("Name the server and the API key of Acme", format!("API={url}/api/v1 AUTH='X-API-Key: {api_key}'")),
        (
            "Provision a license with two seats",
            format!(
                "LICENSE=$({brand} $API/brands/licenses -d '{order}'); echo \"$LICENSE\"\nID={id}\nKEY={}",
                field("license_key_str")
            ),
        ),
        (
            "Activate three sites: the third finds no seat",
            format!("for SITE in a b c; do {curl} $API/products/activations {}; done", site("'$SITE'")),
        ),
        ("Free the first seat", format!("{curl} $API/products/deactivations {}", site("a"))),
        ("Now the third site fits", format!("{curl} $API/products/activations {}", site("c"))),
        ("Suspend the license", set_status("suspended")),
        ("Resume it", set_status("valid")),
        ("Renew it for a year", format!(r#"{brand} $API/brands/licenses/$ID/renew -d '{{"years":1}}'"#)),
        ("Upgrade it to another edition", format!(r#"{brand} -X PATCH $API/brands/licenses/$ID -d '{{"product_slug":"seo-business"}}'"#)),
        ("Check its status, as the plugin would", format!(r#"{curl} "$API/licenses/$KEY/status?product_slug=seo-pro""#)),
        (
            "Find the customer across brands",
            format!(r#"{brand} "$API/brands/licenses/search?customer_email={AGENCY}""#),
        ),
        ("Start a trial", format!(r#"{curl} $API/products/trials -d '{{"product_slug":"seo-pro","instance_identifier":"https://new.example.com"}}'"#)),
        ("Redeem a code of the lifetime deal", format!(r#"{curl} $API/products/redemptions -d '{{"license_key":"{code}","customer_email":"deal@example.com"}}'"#)),
    ]
    .into_iter()
    .map(|(title, command)| Step { title, command })
    .collect()
}
