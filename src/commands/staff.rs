use anyhow::Result;
use ledger_app::Pagination;
use ledger_app::identity::StaffView;
use serde_json::json;

use crate::cli::{Person, PersonWithRole, StaffCommand};
use crate::output::print;
use crate::settings::Settings;
use crate::storage::{OpenLedger, with_ledger};

pub async fn run(command: StaffCommand, settings: &Settings) -> Result<()> {
    with_ledger(settings, None, async |opened| {
        let staff = &opened.services.staff;
        let person = match command {
            StaffCommand::List { brand } => return list(&opened, &brand).await,
            StaffCommand::Add(PersonWithRole { person: Person { email, brand }, role }) => {
                staff.add(&opened.operate(&brand).await?, email, role).await?
            }
            StaffCommand::Change(PersonWithRole { person: Person { email, brand }, role }) => {
                staff.change_role(&opened.operate(&brand).await?, email.as_str(), role).await?
            }
            StaffCommand::Remove(Person { email, brand }) => {
                staff.remove(&opened.operate(&brand).await?, email.as_str()).await?
            }
        };
        let outcome = person.role.map_or("is no longer on the staff".to_owned(), |role| {
            format!("has the role {role}, and signs in at /console")
        });
        print(&person, format!("{} {outcome}.", person.email.as_str()))
    })
    .await
}

async fn list(opened: &OpenLedger, brand: &str) -> Result<()> {
    let (manager, mut staff, mut next) =
        (opened.operate(brand).await?, Vec::new(), Some(Pagination::LARGEST));
    while let Some(page) = next {
        let found = opened.services.staff.list(&manager, page).await?;
        next = page.after(&found)?;
        staff.extend(found.items);
    }
    let line =
        |person: &StaffView| Some(format!("{:7}  {}", person.role?.to_string(), person.email.as_str()));
    let lines = Vec::from_iter(staff.iter().filter_map(line));
    let none = format!(
        "No staff yet. Add the first with: license-ledger staff add EMAIL --brand {brand} --role admin"
    );
    print(&json!({ "staff": staff }), if lines.is_empty() { none } else { lines.join("\n") })
}
