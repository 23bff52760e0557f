//! Commands, flags and settings.

use crate::harness::Ledger;

/// These have no flag, so `--help` omits them. A binary shows that it reads one by naming it when its value is wrong.
const STRIPE_SETTINGS: [&str; 6] = [
    "STRIPE_API_BASE",
    "STRIPE_MODE",
    "STRIPE_PRICE_EDITOR",
    "STRIPE_SECRET_KEY",
    "STRIPE_WEBHOOK_SECRET",
    "STRIPE_WEBHOOK_SECRET__ACME",
];
const PRIVATE_POSTGRES_SETTINGS: [&str; 2] = ["LEDGER_POSTGRES_BIN", "LEDGER_POSTGRES_DOWNLOAD"];
const STAFF_SETTINGS: [&str; 2] = ["LEDGER_STAFF_OIDC_ISSUER", "LEDGER_STAFF_OIDC_ISSUER__ACME"];
/// Wrong for each of them: it is no price, no list of secrets, no URL and no folder.
const WRONG_VALUE: &str = "prod_,,";

pub async fn lines(ledger: &Ledger) -> Vec<String> {
    let (mut lines, mut commands) = (Vec::new(), vec![String::new()]);
    while let Some(command) = commands.pop() {
        let help = ledger.run(&Vec::from_iter(command.split_whitespace().chain(["--help"]))).await.text();
        commands.extend(subcommands(&help).map(|name| format!("{command} {name}")));
        let command = format!("command license-ledger{command}");
        lines.extend(flags(&help).chain(settings(&help)).map(|name| format!("{command} {name}")));
        lines.push(command);
    }

    let without_database = Ledger::without_database();
    let probes = [
        (ledger, &["stripe", "sync"][..], &STRIPE_SETTINGS[..]),
        (ledger, &["serve"], &STAFF_SETTINGS),
        (&without_database, &["migrate"], &PRIVATE_POSTGRES_SETTINGS),
    ];
    for (ledger, command, settings) in probes {
        for setting in settings {
            let run = ledger.with(setting, WRONG_VALUE).run(command).await;
            let complaint = run.stdout + &run.stderr;
            if [" must", ": must", " names"]
                .iter()
                .any(|verb| complaint.contains(&format!("{setting}{verb}")))
            {
                lines.push(format!("setting {setting}"));
            }
        }
    }
    lines
}

/// Continued descriptions are indented further than names.
fn subcommands(help: &str) -> impl Iterator<Item = &str> {
    let section = help.lines().skip_while(|line| *line != "Commands:").take_while(|line| !line.is_empty());
    let names = section.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    names.filter(|name| !["", "help"].contains(name))
}

fn flags(help: &str) -> impl Iterator<Item = &str> {
    let headings = help.lines().filter(|line| line.starts_with("  -") || line.starts_with("      --"));
    headings.flat_map(|line| {
        line.split_whitespace()
            .take_while(|word| word.starts_with('-'))
            .map(|flag| flag.trim_end_matches(','))
    })
}

fn settings(help: &str) -> impl Iterator<Item = &str> {
    help.split("[env:").skip(1).filter_map(|rest| rest.trim_start().split(['=', ']']).next())
}
