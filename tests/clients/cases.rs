//! Runs `clients/cases/cases.json` in each language.

use std::collections::HashSet;
use std::{fs, mem};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::double::{CASES, Double, SIGNER, STRANGER, Script, render};
use super::driver::Driver;
use crate::harness::{Fields, merged};

/// The default token's time of issue.
const START: i64 = 1_893_456_000;

#[tokio::test]
async fn rust() {
    pass_all(Driver::Rust).await;
}

#[tokio::test]
async fn python() {
    pass_all(Driver::python()).await;
}

#[tokio::test]
async fn typescript() {
    pass_all(Driver::typescript().await).await;
}

async fn pass_all(driver: Driver) {
    let (double, mut failures) = (Double::start().await, Vec::new());
    for case in CASES.list("cases") {
        for variation in case["each"].as_array().unwrap_or(&vec![json!({})]) {
            let mut run = CaseRun {
                driver: &driver,
                double: &double,
                cache: TempDir::new().unwrap(),
                file_nonce: Value::Null,
                nonces: HashSet::new(),
            };
            if let Err(failure) = run.case(&filled_in(case, variation)).await {
                failures.push(format!("{} {variation}\n  {failure}", case.text("name")));
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

struct CaseRun<'a> {
    driver: &'a Driver,
    double: &'a Double,
    cache: TempDir,
    /// That of the latest request file.
    file_nonce: Value,
    /// Those of all requests to the double.
    nonces: HashSet<String>,
}

impl CaseRun<'_> {
    async fn case(&mut self, case: &Value) -> Result<(), String> {
        let activation = case.get("activated_at").map(
            |clock| json!({"call": "activate", "clock": clock, "replies": [{"answer": {}}], "expect": "licensed"}),
        );
        for step in activation.iter().chain(case.list("steps")) {
            self.step(case, step).await.map_err(|failure| format!("{step}\n  {failure}"))?;
        }
        Ok(())
    }

    async fn step(&mut self, case: &Value, step: &Value) -> Result<(), String> {
        for (extension, document) in step["cache"].as_object().into_iter().flatten() {
            let path = self.cache.path().join(CASES["token"].text("hardware_id")).with_extension(extension);
            match document {
                Value::Null => fs::remove_file(path).unwrap(),
                _ => fs::write(path, render(document, &Value::Null)).unwrap(),
            }
        }
        self.double.script.lock().unwrap().replies =
            step["replies"].as_array().cloned().unwrap_or_default().into();

        let result = self.driver.call(self.call(case, step)).await;

        let Script { replies, requests } = mem::take(&mut *self.double.script.lock().unwrap());
        if result["file"]["nonce"].is_string() {
            self.file_nonce = result["file"]["nonce"].clone();
        }
        let expected = match &step["expect"] {
            Value::String(outcome) => json!({"outcome": outcome}),
            fields => fields.clone(),
        };
        let says = |words: &str| result["message"].as_str().is_some_and(|message| message.contains(words));
        if !matches(&result, &expected) || !step["says"].as_str().is_none_or(says) {
            return Err(format!("gave {result}"));
        }
        let mut nonces = requests.iter().filter_map(|request| request["body"]["nonce"].as_str());
        let are_fresh = nonces.all(|nonce| self.nonces.insert(nonce.to_owned()));
        let sent = Value::from(requests);
        if !are_fresh || !replies.is_empty() || step.get("sends").is_some_and(|sends| !matches(&sent, sends))
        {
            return Err(format!("sent {sent}"));
        }
        Ok(())
    }

    fn call(&self, case: &Value, step: &Value) -> Value {
        let changes = [&CASES["settings"], &case["settings"], &step["settings"]];
        let place = json!({"url": self.double.url, "cache_dir": self.cache.path()});
        let mut settings =
            changes.into_iter().filter(|changes| changes.is_object()).cloned().fold(place, merged);
        settings["public_keys"] = with_keys(settings.text("public_keys")).into();
        let mut call = merged(json!({"call": "check", "key": CASES["key"]}), step.clone());
        call["settings"] = settings;
        call["now"] = (START + seconds(step["clock"].as_str().unwrap_or("0m"))).into();
        if let Some(file) = step.get("file") {
            call["file"] = render(file, &self.file_nonce).into();
        }
        call
    }
}

fn with_keys(text: &str) -> String {
    let line_break = if text.starts_with('{') { "\\n" } else { "\r\n" };
    text.replace("$signer", &SIGNER.pem.replace('\n', line_break))
        .replace("$stranger", &STRANGER.pem.replace('\n', line_break))
}

/// Adds up terms such as `-2y 3h`.
pub fn seconds(terms: &str) -> i64 {
    let term = |term: &str| {
        let (count, unit) = term.split_at(term.len() - 1);
        let minutes = match unit {
            "m" => 1,
            "h" => 60,
            "d" => 24 * 60,
            "y" => 365 * 24 * 60,
            _ => panic!("no unit in {term}"),
        };
        count.parse::<i64>().unwrap() * minutes * 60
    };
    terms.split(' ').map(term).sum()
}

/// Replaces each string `$name` with that field of the variation.
fn filled_in(value: &Value, variation: &Value) -> Value {
    match value {
        Value::String(text) => {
            text.strip_prefix('$').and_then(|name| variation.get(name)).unwrap_or(value).clone()
        }
        Value::Array(items) => items.iter().map(|item| filled_in(item, variation)).collect(),
        Value::Object(fields) => {
            fields.iter().map(|(name, field)| (name, filled_in(field, variation))).collect()
        }
        _ => value.clone(),
    }
}

/// Objects in `actual` may have more fields, and may lack those that are expected to be `null`.
fn matches(actual: &Value, expected: &Value) -> bool {
    match (actual, expected) {
        (Value::Object(_), Value::Object(fields)) => {
            fields.iter().all(|(name, field)| matches(&actual[name], field))
        }
        (Value::Array(actual), Value::Array(expected)) => {
            actual.len() == expected.len() && actual.iter().zip(expected).all(|(a, b)| matches(a, b))
        }
        _ => actual == expected,
    }
}
