//! What every page must be in a browser.

use std::fs;
use std::path::PathBuf;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use super::browser::Browser;
use super::json::Fields;
use super::program::NODE_PACKAGES;

const SERIOUS_VIOLATIONS: &str = "const done = arguments[0];
    axe.run({resultTypes: ['violations']}).then(({violations}) => done(violations
        .filter(({impact}) => impact == 'serious' || impact == 'critical')
        .map(({id, nodes}) => `${id}: ${nodes[0].html} ${nodes[0].failureSummary}`)), error => done([`${error}`]))";
const OFF_SCREEN: &str = "[...document.querySelectorAll('body :not(svg *)')]
    .filter(element => element.getBoundingClientRect().right > document.documentElement.clientWidth + 1)
    .slice(0, 1).map(element => `off screen: ${element.outerHTML.slice(0, 200)}`)";

impl Browser {
    /// Fails if the content security policy has blocked anything, such as a style.
    pub async fn assert_policy_was_kept(&self) {
        let log = self.command("/se/log", json!({"type": "browser"})).await.to_string();
        assert!(!log.contains("Content Security Policy"), "{log}");
    }

    /// axe's serious violations, and anything that reaches past the window's right edge. It saves a picture of the page
    /// if `LEDGER_TEST_SCREENSHOTS` names a folder.
    pub async fn flaws(&self) -> Vec<String> {
        let axe = fs::read_to_string(format!("{NODE_PACKAGES}/node_modules/axe-core/axe.min.js")).unwrap();
        let script = json!({"script": format!("{axe}\n{SERIOUS_VIOLATIONS}"), "args": []});
        let found = [self.command("/execute/async", script).await, self.evaluate(OFF_SCREEN).await];
        let page = self.evaluate("`${innerWidth}${location.pathname}`").await.as_str().unwrap().to_owned();
        if let Some(folder) = std::env::var_os("LEDGER_TEST_SCREENSHOTS").map(PathBuf::from) {
            let capture = json!({"cmd": "Page.captureScreenshot", "params": {"captureBeyondViewport": true}});
            let picture =
                BASE64_STANDARD.decode(self.command("/goog/cdp/execute", capture).await.text("data"));
            fs::write(folder.join(page.replace('/', "_") + ".png"), picture.unwrap()).unwrap();
        }
        found
            .iter()
            .flat_map(|flaws| flaws.as_array().unwrap())
            .map(|flaw| format!("{page}: {flaw}"))
            .collect()
    }

    pub async fn assert_usable(&self) {
        assert_eq!(self.flaws().await, [""; 0]);
    }
}
