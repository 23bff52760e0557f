//! Derives an id for this device that differs for each product and does not reveal the machine id.

use std::path::Path;
use std::process::Command;
use std::{env, fs};

use ring::hmac;

use crate::{Config, Error};

/// Seats are held under this value, so its formula must never change, and must match the other clients'.
pub fn hardware_id(config: &Config) -> Result<String, Error> {
    let machine_id = config.machine_id.clone().or_else(system_id).filter(|id| !id.is_empty());
    let machine_id =
        machine_id.ok_or_else(|| Error::Setup("This system has no machine id; set machine_id".to_owned()))?;
    let key = hmac::Key::new(hmac::HMAC_SHA256, machine_id.as_bytes());
    Ok(hex::encode(hmac::sign(
        &key,
        format!("license-ledger\n{}\n{}", config.brand, config.product).as_bytes(),
    )))
}

fn system_id() -> Option<String> {
    match env::consts::OS {
        "macos" => {
            let listing =
                output(Command::new("/usr/sbin/ioreg").args(["-rd1", "-c", "IOPlatformExpertDevice"]))?;
            id_after("\"IOPlatformUUID\"", &listing)
        }
        "windows" => {
            let mut reg = Command::new(Path::new(&env::var_os("SystemRoot")?).join(r"System32\reg.exe"));
            // A 32-bit program would otherwise see a registry without the value.
            reg.args(["query", r"HKLM\SOFTWARE\Microsoft\Cryptography", "/v", "MachineGuid", "/reg:64"]);
            id_after("MachineGuid", &output(&mut reg)?)
        }
        _ => ["/etc/machine-id", "/var/lib/dbus/machine-id"]
            .iter()
            .find_map(|path| well_formed(fs::read_to_string(path).ok()?.trim())),
    }
}

fn output(command: &mut Command) -> Option<String> {
    #[cfg(windows)]
    {
        const CREATE_NO_WINDOW: u32 = 0x0800_0000;
        std::os::windows::process::CommandExt::creation_flags(command, CREATE_NO_WINDOW);
    }
    Some(String::from_utf8_lossy(&command.output().ok()?.stdout).into_owned())
}

fn id_after(label: &str, listing: &str) -> Option<String> {
    let line = listing.lines().find(|line| line.contains(label))?;
    well_formed(line.split_whitespace().last()?.trim_matches('"'))
}

/// Rejects the empty or `uninitialized` id that system images ship with, which all copies share.
fn well_formed(id: &str) -> Option<String> {
    let digits = id.replace('-', "").to_ascii_lowercase();
    (digits.len() == 32 && digits.bytes().all(|digit| digit.is_ascii_hexdigit())).then_some(digits)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_systems_id_is_read() {
        let id = Some("0a1b2c3d00004000800000000000abcd".to_owned());
        let ioreg = "  {\n    \"model\" = <\"Mac\">\n    \"IOPlatformUUID\" = \"0A1B2C3D-0000-4000-8000-00000000ABCD\"\n  }";
        assert_eq!(id_after("\"IOPlatformUUID\"", ioreg), id);
        let reg =
            "\r\nHKEY_LOCAL_MACHINE\r\n    MachineGuid    REG_SZ    0a1b2c3d-0000-4000-8000-00000000abcd\r\n";
        assert_eq!(id_after("MachineGuid", reg), id);
        assert_eq!((well_formed(""), well_formed("uninitialized")), (None, None));
    }
}
