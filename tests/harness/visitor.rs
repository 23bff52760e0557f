//! Uses the console and the portal over plain HTTP, with one cookie and forms.

use super::answer::Answer;
use super::client::Client;
use super::node::Node;
use super::shop::Shop;

#[derive(Clone)]
pub struct Visitor {
    pub client: Client,
    pub cookie: String,
}

impl Visitor {
    /// A visitor who has opened a sign-in page and has its cookie.
    pub async fn arriving(node: &Node, sign_in_page: &str) -> Visitor {
        Visitor::with_cookie_from(node, &node.root().get(sign_in_page).await)
    }

    pub async fn of_console(node: &Node, api_key: &str) -> Visitor {
        let signed_out = Visitor::arriving(node, "/console/sign-in").await;
        Visitor::with_cookie_from(node, &signed_out.submit("/console/sign-in", &[("api_key", api_key)]).await)
    }

    pub async fn of_portal(shop: &Shop, brand: &str, email: &str) -> Visitor {
        let page = format!("/portal/sign-in?brand={brand}");
        let (signed_out, asked) =
            (Visitor::arriving(&shop.node, &page).await, [("email", email), ("brand", brand)]);
        let code = shop.ledger.mail_after(email, signed_out.submit(&page, &asked)).await.code();
        let csrf = signed_out.page(&page).await;
        let answer = [asked[0], asked[1], ("code", &code), ("csrf", hidden(&csrf, "csrf"))];
        Visitor::with_cookie_from(&shop.node, &signed_out.post("/portal/code", &answer).await)
    }

    fn with_cookie_from(node: &Node, answer: &Answer) -> Visitor {
        let cookie = answer.header("set-cookie").split(';').next().unwrap().to_owned();
        Visitor { client: node.root(), cookie }.on(node)
    }

    pub fn on(&self, node: &Node) -> Visitor {
        Visitor { client: node.root().with_header("cookie", &self.cookie), cookie: self.cookie.clone() }
    }

    pub async fn page(&self, path: &str) -> String {
        let answer = self.client.get(path).await;
        assert_eq!(answer.status, 200, "{answer}");
        answer.text
    }

    pub async fn status(&self, path: &str) -> u16 {
        self.client.get(path).await.status
    }

    /// Loads a form, and sends it back with these fields.
    pub async fn submit(&self, path: &str, fields: &[(&str, &str)]) -> Answer {
        let page = self.page(path).await;
        self.post(path, &[fields, &["csrf", "once"].map(|name| (name, hidden(&page, name)))].concat()).await
    }

    /// Submits a form that is shown on `on_page` and posts to `action`.
    pub async fn press(&self, on_page: &str, action: &str, fields: &[(&str, &str)]) -> Answer {
        self.post(action, &[fields, &[("csrf", hidden(&self.page(on_page).await, "csrf"))]].concat()).await
    }

    pub async fn post(&self, path: &str, fields: &[(&str, &str)]) -> Answer {
        let body = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
        self.client.send("POST", path, Some(body.into())).await
    }
}

pub fn hidden<'page>(page: &'page str, name: &str) -> &'page str {
    between(page, &format!(r#"name="{name}" value=""#), "\"")
}

#[track_caller]
pub fn between<'text>(text: &'text str, start: &str, end: &str) -> &'text str {
    let found = text.split_once(start).and_then(|(_, rest)| rest.split_once(end));
    found.unwrap_or_else(|| panic!("{start} is not in\n{text}")).0
}

impl Answer {
    #[track_caller]
    pub fn leads_to(&self) -> &str {
        assert_eq!(self.status, 303, "{self}");
        self.header("location")
    }

    /// The error that is shown beside a field.
    #[track_caller]
    pub fn complaint(&self, field: &str) -> &str {
        assert!((400..500).contains(&self.status), "{self}");
        between(
            between(&self.text, &format!(r#"<div id="{field}-help">"#), "</div>"),
            r#"role="alert">"#,
            "<",
        )
    }
}
