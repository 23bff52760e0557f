//! Uses the console and the portal over plain HTTP, with one cookie and forms.

use std::collections::BTreeSet;

use super::answer::Answer;
use super::client::Client;
use super::node::Node;
use super::shop::Shop;
use super::wait::wait_until;

/// How the addresses of the forms with a file end.
const UPLOADS: [&str; 2] = ["/console/import", "/releases/new"];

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

    /// A member of staff, signed in with a mailed code.
    pub async fn of_staff(shop: &Shop, email: &str) -> Visitor {
        let signed_out = Visitor::arriving(&shop.node, "/console/sign-in").await;
        Visitor::with_cookie_from(&shop.node, &signed_out.sign_in_as(shop, "/console/sign-in", email).await)
    }

    /// Gives the answer to the code.
    pub async fn sign_in_as(&self, shop: &Shop, sign_in_page: &str, email: &str) -> Answer {
        let (form, mut asked) = (self.open(sign_in_page).await, None);
        let mail =
            shop.ledger.mail_after(email, async { asked = Some(form.send(&[("email", email)]).await) }).await;
        self.form_in(&asked.unwrap().text).send(&[("code", &mail.code())]).await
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

    pub fn with_cookie_from(node: &Node, answer: &Answer) -> Visitor {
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

    /// A job's page, once that has ended.
    pub async fn finished_page(&self, path: &str) -> String {
        wait_until("the job has ended", async || !self.page(path).await.contains("<progress")).await;
        self.page(path).await
    }

    pub async fn status(&self, path: &str) -> u16 {
        self.client.get(path).await.status
    }

    /// Every page that links lead to from these, once for each path. Files are left out.
    pub async fn crawl(&self, starts: &[&str]) -> Vec<(String, String)> {
        let (mut waiting, mut seen, mut pages) =
            (Vec::from_iter(starts.iter().map(ToString::to_string)), BTreeSet::new(), Vec::new());
        while let Some(path) = waiting.pop() {
            let page = self.page(&path).await;
            for link in page.split("href=\"").skip(1).map(|rest| rest.split(['"', '#']).next().unwrap()) {
                let is_own = link.is_empty() || link.starts_with(['/', '?']);
                assert!(
                    is_own || link.starts_with("https://dashboard.stripe.com/"),
                    "{path} links to {link}"
                );
                let is_page = link.starts_with("/console") || link.starts_with("/portal");
                let is_file = link.ends_with("/bundle") || link.contains("/file") || link.contains("/csv/");
                if is_page && !is_file && seen.insert(link.split('?').next().unwrap().to_owned()) {
                    waiting.push(link.replace("&#38;", "&"));
                }
            }
            pages.push((path, page));
        }
        pages
    }

    /// Loads a form, and sends it back with these fields.
    pub async fn submit(&self, path: &str, fields: &[(&str, &str)]) -> Answer {
        let page = self.page(path).await;
        self.post(path, &[fields, &["csrf", "once"].map(|name| (name, hidden(&page, name)))].concat()).await
    }

    /// Submits a form that is shown on `on_page` and posts to `action`.
    pub async fn press(&self, on_page: &str, action: &str, fields: &[(&str, &str)]) -> Answer {
        let page = self.page(on_page).await;
        let fields = [fields, &[("csrf", hidden(&page, "csrf"))]].concat();
        match UPLOADS.iter().any(|end| action.split('?').next().unwrap().ends_with(end)) {
            true => self.client.upload(action, &fields, &[]).await,
            false => self.post(action, &fields).await,
        }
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
