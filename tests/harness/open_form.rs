//! A form as a browser holds it: every field with its value, ready to be sent once or again.

use super::answer::Answer;
use super::visitor::{Visitor, between};

pub struct OpenForm {
    pub visitor: Visitor,
    pub page: String,
    pub action: String,
    fields: Vec<(String, String)>,
}

impl Visitor {
    pub async fn open(&self, path: &str) -> OpenForm {
        self.form_in(&self.page(path).await)
    }

    /// The first form in the page's content that posts.
    pub fn form_in(&self, page: &str) -> OpenForm {
        let form = between(between(page, "<main", "</main>"), r#"method="post""#, "</form>");
        let mut fields = Vec::new();
        for (at, _) in form.match_indices('<') {
            let (tag, rest) = form[at + 1..].split_once('>').unwrap();
            let value = match tag.split(' ').next().unwrap() {
                "input" if tag.contains(r#"type="file""#) => continue,
                "input" if tag.contains(r#"type="checkbox""#) && !tag.ends_with(" checked") => continue,
                "input" => attribute(tag, "value").unwrap_or("on"),
                "textarea" => between(rest, "", "</textarea>"),
                "select" => {
                    let options = between(rest, "", "</select>");
                    let selected = options.split("<option").find(|option| option.contains(" selected>"));
                    attribute(selected.unwrap_or(options), "value").unwrap()
                }
                _ => continue,
            };
            fields.push((attribute(tag, "name").unwrap().to_owned(), unescape(value)));
        }
        let action = unescape(attribute(form, "action").unwrap());
        OpenForm { visitor: self.clone(), page: page.to_owned(), action, fields }
    }

    /// Follows the answer to a form, and gives the notice on the page that it leads to.
    pub async fn notice_after(&self, answer: Answer) -> String {
        unescape(between(between(&self.page(answer.leads_to()).await, r#"id="notice""#, "/p>"), ">", "<"))
    }
}

impl OpenForm {
    #[track_caller]
    pub fn value(&self, name: &str) -> &str {
        let field = self.fields.iter().find(|field| field.0 == name);
        &field.unwrap_or_else(|| panic!("no {name} in {:?}", self.fields)).1
    }

    /// Its fields, with those that were `typed` in place of their first values.
    fn filled<'form>(&'form self, typed: &[(&'form str, &'form str)]) -> Vec<(&'form str, &'form str)> {
        let fields = self.fields.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        fields
            .filter(|field| typed.iter().all(|other| other.0 != field.0))
            .chain(typed.iter().copied())
            .collect()
    }

    pub async fn send(&self, typed: &[(&str, &str)]) -> Answer {
        self.visitor.post(&self.action, &self.filled(typed)).await
    }

    pub async fn upload(&self, typed: &[(&str, &str)], file: &[u8]) -> Answer {
        self.visitor.client.upload(&self.action, &self.filled(typed), &[("file", file)]).await
    }

    /// Sends it, and gives the notice.
    pub async fn complete(&self, typed: &[(&str, &str)]) -> String {
        self.visitor.notice_after(self.send(typed).await).await
    }

    /// Sends it, and gives the form that its refusal shows.
    pub async fn refused(&self, status: u16, typed: &[(&str, &str)]) -> OpenForm {
        let answer = self.send(typed).await;
        assert_eq!(answer.status, status, "{}\n{}", self.action, answer.text);
        self.visitor.form_in(&answer.text)
    }
}

fn attribute<'tag>(tag: &'tag str, name: &str) -> Option<&'tag str> {
    Some(tag.split_once(&format!(r#" {name}=""#))?.1.split_once('"')?.0)
}

fn unescape(html: &str) -> String {
    let decode = |text: String, sign: char| text.replace(&format!("&#{};", sign as u32), &sign.to_string());
    ['"', '\'', '<', '>', '&'].into_iter().fold(html.to_owned(), decode)
}
