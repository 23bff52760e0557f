//! An import's memory does not grow with its file, whatever the file holds.

use serde_json::{Value, json};

use super::counts;
use crate::harness::{Fields, Run, Shop, clean_command, hidden};

const MIB: usize = 1 << 20;
const HEADER: &str = "license_key,customer_email,product_slug,sites,expires_at\n";
/// Over what an import of one row takes.
const GROWTH_MIB_MAX: usize = 64;

/// Runs a program, and adds its peak memory to the JSON that it prints.
const MEASURE: &str = "
import json, resource, subprocess, sys
report = json.loads(subprocess.run(sys.argv[1:], stdout=subprocess.PIPE).stdout)
print(json.dumps({**report, 'peak_mib': resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss // 1024}))
";

struct Importing {
    shop: Shop,
    smallest_peak_mib: usize,
}

impl Importing {
    async fn open() -> Self {
        let shop = Shop::open().await;
        let (_, smallest_peak_mib) = measure(&shop, format!("{HEADER}K,a@b.c,editor\n"), &[]).await;
        Self { shop, smallest_peak_mib }
    }

    async fn dry_run(&self, file: impl AsRef<[u8]>, options: &[&str]) -> Value {
        let (report, peak_mib) = measure(&self.shop, file, options).await;
        assert!(
            peak_mib < self.smallest_peak_mib + GROWTH_MIB_MAX,
            "{peak_mib} MiB: {:.500}",
            report.to_string()
        );
        report
    }

    async fn refuses(&self, file: impl AsRef<[u8]>, line: u64, words: &str) {
        let report = self.dry_run(file, &[]).await;
        let problem = &report["problems"][0];
        assert!(problem["line"] == line && problem.text("cause").contains(words), "{words}: {problem}");
    }
}

async fn measure(shop: &Shop, file: impl AsRef<[u8]>, options: &[&str]) -> (Value, usize) {
    shop.put_file("export", file);
    let arguments = ["import", "export", "--brand", "acme", "--product", "editor", "--dry-run"];
    let (import, mut python) = (shop.ledger.command(&arguments), clean_command("python3"));
    python.args(["-c", MEASURE]).arg(import.get_program()).args(arguments).args(options);
    python.envs(import.get_envs().filter_map(|(name, value)| Some((name, value?))));
    python.current_dir(shop.ledger.folder());
    let report = Run::of(python).await.expect(0);
    let peak_mib = report["peak_mib"].as_u64().unwrap() as usize;
    (report, peak_mib)
}

fn lines(count: usize, line: impl Fn(usize) -> String) -> String {
    (0..count).map(line).collect()
}

fn with_columns(count: usize) -> String {
    format!("key,email{}\nK,a@b.c\n", lines(count - 2, |number| format!(",c{number}")))
}

#[tokio::test]
async fn a_row_may_have_16384_columns_and_four_mebibytes() {
    let importing = Importing::open().await;
    let row = |cells: String| format!("{HEADER}K,a@b.c,editor,{cells}\nL,a@b.c,editor\n");

    let widest = importing.dry_run(with_columns(16_384), &[]).await;
    assert_eq!(counts(&widest), [1, 0, 0]);
    assert_eq!(widest["notes"][100], "Further columns that were not read: 16282.");

    for (file, line, words) in [
        (with_columns(16_385), 1, "more than 16384 columns"),
        (with_columns(40_000), 1, "more than 16384 columns"),
        (row(",".repeat(5 * MIB)), 2, "more than 16384 columns"),
        (row("x".repeat(5 * MIB)), 2, "more than 4 MiB"),
        (row(format!("\"{}", "and so on\n".repeat(MIB / 2))), 2, "a quote may be never closed"),
        (row("a;".repeat(MIB)), 2, "at most 10000 sites"),
    ] {
        importing.refuses(file, line, words).await;
    }
}

#[tokio::test]
async fn many_rows_are_checked_against_each_other_on_disk() {
    const ROWS: usize = 140_000;
    let importing = Importing::open().await;
    let file = format!("\u{feff}key,email\n{}0,a@b.c\n", lines(ROWS, |number| format!("{number},a@b.c\n")));

    let report = importing.dry_run(Vec::from_iter(file.encode_utf16().flat_map(u16::to_le_bytes)), &[]).await;

    assert_eq!(
        report["problems"],
        json!([{"line": ROWS + 2, "cause": "line 2 has this key for the same product"}])
    );
    let all_wrong = importing.dry_run(format!("key,email\n{}", "K,x\n".repeat(20_000)), &[]).await;
    assert_eq!((all_wrong.list("problems").len(), &all_wrong["more_problems"]), (1_000, &json!(19_000)));
}

#[tokio::test]
async fn a_key_may_bring_20000_sites_with_two_mebibytes() {
    let importing = Importing::open().await;
    for slug in ["forms", "seo"] {
        importing.shop.brand.add_product(slug, json!({})).await;
    }
    let sites = lines(10_000, |number| format!("{number}pc;"));
    let file = format!("{HEADER}K,a@b.c,editor,{sites}\nK,a@b.c,forms,{sites}\nK,a@b.c,seo,one-more\n");

    importing.refuses(file, 4, "a key can bring at most 20000 sites").await;
    let escaped = format!("{}x;", "\u{1}".repeat(400)).repeat(1_000);
    importing.refuses(format!("{HEADER}K,a@b.c,editor,{escaped}\n"), 2, "2 MiB of text").await;
}

#[tokio::test]
async fn json_is_read_a_resource_at_a_time() {
    let importing = Importing::open().await;
    let key = |id: usize| {
        let attributes = json!({"key": format!("K{id}"), "user_email": "a@b.c", "instances_count": 1});
        json!({"type": "license-keys", "id": id, "attributes": attributes})
    };
    let instance = |id: usize| {
        let identifier = uuid::Uuid::from_u128(id as u128);
        let attributes = json!({"license_key_id": id, "identifier": identifier, "name": "Laptop"});
        json!({"type": "license-key-instances", "attributes": attributes})
    };
    importing.shop.put_file("instances", Value::from_iter((0..2_000).rev().map(instance)).to_string());
    let page = json!({"data": Vec::from_iter((0..2_000).map(key)), "meta": {"page": {"total": 2_000}}});

    let report = importing.dry_run(page.to_string(), &["--instances", "instances"]).await;

    assert_eq!(counts(&report), [2_000, 0, 0]);
    let objects = r#"{"":0},"#.repeat(MIB / 4);
    importing.refuses(format!(r#"{{"data": [], "meta": [{objects}0]}}"#), 1, "holds no resources").await;
    importing.refuses(format!("{{\n\"links\": {}", "[".repeat(5 * MIB)), 2, "more than 4 MiB").await;
}

#[tokio::test]
async fn a_pipe_is_read_like_a_file() {
    let shop = Shop::open().await;
    let mut command = shop.ledger.command(&["import", "/dev/stdin", "--brand", "acme"]);
    let (reader, mut writer) = std::io::pipe().unwrap();
    std::io::Write::write_all(&mut writer, format!("{HEADER}K,a@b.c,editor\n").as_bytes()).unwrap();
    drop(writer);
    command.stdin(reader);

    assert_eq!(counts(&Run::of(command).await.expect(0)), [1, 0, 0]);
}

#[tokio::test]
async fn thirty_million_commas_leave_a_serving_node_as_it_was() {
    let shop = Shop::open().await;
    let (staff, commas) = (shop.staff().await, ",".repeat(30_000_000));
    let form = staff.page("/console/import").await;
    let peak_before = shop.node.peak_mib();

    let fields = [("csrf", hidden(&form, "csrf"))];
    let answer = staff.client.upload("/console/import", &fields, &[("file", commas.as_bytes())]).await;

    assert!(staff.finished_page(answer.leads_to()).await.contains("more than 16384 columns"));
    assert!(shop.node.peak_mib() < peak_before + GROWTH_MIB_MAX);
}
