//! The public types, functions and fields of the clients that vendors ship.

use serde_json::json;

use crate::compatibility::{REPOSITORY, sources};
use crate::harness::{Run, clean_command, python};

/// Python callers may pass any parameter by name, so those names are public too.
const PYTHON: &str = r#"
import inspect
sys.path.insert(0, given)
import license_ledger_client as package

result: list[str] = []
for name in package.__all__:
    item = getattr(package, name)
    result.append(f"python {name}")
    for member in [*vars(item), *inspect.get_annotations(item)]:
        if member == "__init__" or not member.startswith("_"):
            result.append(f"python {name}.{member}")
            if inspect.isfunction(function := getattr(item, member, None)):
                parameters = list(inspect.signature(function).parameters)[1:]
                result += [f"python {name}.{member}({parameter})" for parameter in parameters]
"#;

const PHP: &str = r#"
require $argv[1];
foreach (get_class_methods(LicenseLedger\Client::class) as $method) {
    echo "php Client::$method\n";
}
"#;

pub async fn lines() -> Vec<String> {
    let python_names = python(PYTHON, &json!(format!("{REPOSITORY}/clients/python/src"))).await;
    let mut php = clean_command("php");
    php.args(["-r", PHP, &format!("{REPOSITORY}/clients/wordpress/license-ledger-client.php")]);
    [
        rust_names(&sources("clients/rust/src", "rs")),
        serde_json::from_value(python_names).unwrap(),
        typescript_names(&sources("clients/typescript/src", "ts")),
        Run::of(php).await.text().lines().map(str::to_owned).collect(),
    ]
    .concat()
}

/// Stable Rust cannot list a crate's items, so this reads the source as rustfmt lays it out.
fn rust_names(source: &str) -> Vec<String> {
    let exports = source.split("\npub use ").skip(1).flat_map(|rest| words(rest.split_once(';').unwrap().0));
    let exported = Vec::from_iter(exports);
    let (mut names, mut block) = (Vec::new(), None);
    for line in source.lines() {
        let is_member = line.strip_prefix("    ").is_some_and(|rest| rest.starts_with(char::is_alphabetic));
        match (block, &words(line)[..]) {
            (_, &(["pub", kind @ ("struct" | "enum" | "fn"), name, ..] | [kind @ "impl", name]))
                if !is_member && exported.contains(&name) =>
            {
                block = Some((kind, name));
                names.push(format!("rust {name}"));
            }
            _ if line.starts_with('}') => block = None,
            (Some(("enum", owner)), &[member, ..])
            | (Some(("struct", owner)), &["pub", member, ..])
            | (Some(("impl", owner)), &(["pub", "fn", member, ..] | ["pub", _, "fn", member, ..]))
                if is_member && !line.contains("pub(") =>
            {
                names.push(format!("rust {owner}::{member}"));
            }
            _ => {}
        }
    }
    names
}

/// Reads the source as Biome lays it out: the members of the types that the entries export.
fn typescript_names(source: &str) -> Vec<String> {
    let is_export = |line: &&str| line.starts_with("export {") || line.starts_with("export type {");
    let exported = Vec::from_iter(source.lines().filter(is_export).flat_map(words));
    let (mut names, mut owner) = (Vec::new(), None);
    for line in source.lines() {
        let is_member = line.strip_prefix("  ").is_some_and(|rest| rest.starts_with(char::is_alphabetic));
        let mut words = words(line);
        let is_field = words.first() == Some(&"readonly") && !line.contains('#');
        words.retain(|word| !["async", "declare", "get", "override", "readonly"].contains(word));
        match (owner, &words[..]) {
            (_, &["export", "function", name @ "createClient", ..]) => {
                names.push(format!("typescript {name}"))
            }
            (_, &["export", "class" | "interface", name, ..]) if exported.contains(&name) => {
                owner = Some(name);
                names.push(format!("typescript {name}"));
            }
            _ if line.starts_with('}') => owner = None,
            (_, &["constructor" | "private" | "static", ..]) => {}
            (Some(owner), &[member, ..]) if is_field || (is_member && !line.contains('#')) => {
                names.push(format!("typescript {owner}.{member}"));
            }
            _ => {}
        }
    }
    names
}

#[test]
fn the_typescript_clients_names_are_found_and_its_private_ones_are_not() {
    let names = typescript_names(&sources("clients/typescript/src", "ts"));
    let has = |name: &str| names.contains(&format!("typescript {name}"));
    for name in ["createClient", "Client.check", "Client.hardwareId", "License.claims", "Settings.cacheDir"] {
        assert!(has(name), "{name} is not in {names:?}");
    }
    assert!(!["Client.settings", "Client.refresh", "Client.open", "Timeline"].into_iter().any(has));
}

fn words(text: &str) -> Vec<&str> {
    text.split(|letter: char| !letter.is_alphanumeric() && letter != '_')
        .filter(|word| !word.is_empty())
        .collect()
}
