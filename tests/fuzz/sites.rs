use ledger_domain::Instance;
use proptest::prelude::*;
use proptest::sample::select;

use super::mutation::edits;

const PIECES: &[&str] = &[
    "http://",
    "https://",
    "www.",
    "xn--",
    "localhost",
    ".",
    "。",
    "/",
    "?",
    "#",
    "@",
    ":",
    ":80",
    ":+443",
    ":65536",
    "[",
    "]",
    "::1",
    "%",
    "%2F",
    "%3F",
    "%25",
    "%20",
    "%C3",
    "%ff",
    "\\",
    "-",
    "_",
    "Σ",
    "\u{ad}",
];

/// An address, and the normal form that it was spelled from.
fn address() -> impl Strategy<Value = (String, String)> {
    let scheme = select(&["", "http://", "HTTPS://", " https://login:secret@"][..]);
    let host = select(
        &[
            ("example.com", "example.com"),
            ("WWW.Shop.Example.com.", "shop.example.com"),
            ("www.BÜCHER.example", "xn--bcher-kva.example"),
            ("xn--bcher-kva.example", "xn--bcher-kva.example"),
            ("LocalHost", "localhost"),
            ("192.0.2.1", "192.0.2.1"),
        ][..],
    );
    let port = select(&[("", ""), (":80", ""), (":443", ""), (":8080", ":8080")][..]);
    let path = select(&[("", ""), ("/", ""), ("/Shop//", "/shop"), ("/Caf%C3%A9/a.b", "/café/a.b")][..]);
    let end = select(&[("", ""), (" ", ""), ("#top", ""), ("?Site=2/", "?site=2/")][..]);
    (scheme, [host, port, path, end]).prop_map(|(scheme, parts)| {
        let (spelled, normal): (String, String) = parts.into_iter().unzip();
        (format!("{scheme}{spelled}"), normal)
    })
}

fn normalized(identifier: &str) -> Option<String> {
    Instance::parse(identifier).ok().map(|instance| instance.normalized().to_owned())
}

/// A normal form is only ever hashed. Read again, it would lose a second `www.` or a second layer of escapes.
fn has_a_second_layer(identifier: &str, normal: &str) -> bool {
    let escapes = ["%25", "%3f", "%23", "%20", "%00"];
    normal.starts_with("www.")
        || normal.contains('%')
        || normal.trim() != normal
        || escapes.iter().any(|escape| identifier.to_lowercase().contains(escape))
}

proptest! {
    #![proptest_config(super::config())]

    #[test]
    fn spellings_agree_and_normalizing_is_stable((spelled, normal) in address(), edits in edits(PIECES)) {
        prop_assert_eq!(normalized(&spelled), Some(normal));

        let mutated = edits.apply(&spelled);
        let Ok(instance) = Instance::parse(&mutated) else { return Ok(()) };
        let (sent, normal) = (instance.as_sent(), instance.normalized());
        prop_assert_eq!(sent, mutated.trim());
        prop_assert!(!normal.is_empty());
        // Anything else is compared exactly.
        if normal != sent {
            let same = Some(normal.to_owned());
            prop_assert_eq!(&normalized(&sent.to_ascii_uppercase()), &same, "case counts in {:?}", sent);
            prop_assert_eq!(&normalized(&format!("{sent}#top")), &same, "a fragment counts in {:?}", sent);
            if !has_a_second_layer(sent, normal) {
                prop_assert_eq!(&normalized(&format!("https://{normal}")), &same, "from {:?}", sent);
            }
        }
    }
}
