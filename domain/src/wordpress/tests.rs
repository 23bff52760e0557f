use super::*;

const PLUGIN: &str = "<?php\n/**\n * Plugin Name: Forms\n * Version: 1.1\n */";
const THEME: &str = "/*\nTheme Name: Plain\nVersion: 1.1\n*/";

impl Archive for &[(&str, &str)] {
    fn names(&self) -> Vec<String> {
        self.iter().map(|(name, _)| (*name).to_owned()).collect()
    }

    fn text(&mut self, index: usize, bytes_max: u64) -> Result<String, Refusal> {
        let bytes = self[index].1.as_bytes();
        Ok(String::from_utf8_lossy(&bytes[..bytes.len().min(bytes_max as usize)]).into_owned())
    }
}

fn read(mut files: &[(&str, &str)], version: Option<&str>) -> Result<Inspection, String> {
    let given = Details { version: version.map(str::to_owned), ..Details::default() };
    inspect(&mut files, given).map_err(|refusal| refusal.to_string())
}

/// The first of the names is the file with the header.
fn read_layout(names: &str) -> Result<Option<String>, String> {
    let header = |name: &str| if name.ends_with(".css") { THEME } else { PLUGIN };
    let file = |(index, name)| (name, if index == 0 { header(name) } else { "" });
    read(&Vec::from_iter(names.split(' ').enumerate().map(file)), None).map(|found| found.main_file)
}

#[test]
fn a_layout_that_keeps_the_path_is_accepted() {
    for (names, main_file) in [
        ("forms/forms.php forms/ forms/index.php forms/src/a.php", "forms/forms.php"),
        ("forms/main.php __MACOSX/forms/._main.php forms/.DS_Store", "forms/main.php"),
        ("./forms/forms.php ./ ../outside", "forms/forms.php"),
        ("oauth-2.0/oauth.php", "oauth-2.0/oauth.php"),
        ("form-1/form.php", "form-1/form.php"),
        ("plain/style.css plain/functions.php", "plain/style.css"),
    ] {
        assert_eq!(read_layout(names), Ok(Some(main_file.to_owned())), "{names}");
    }
}

#[test]
fn a_layout_that_would_switch_it_off_is_refused_with_the_cause() {
    for (names, cause) in [
        ("forms-1.1/forms.php", "folder forms-1.1"),
        ("forms_v1_1_0/forms.php", "folder forms_v1_1_0"),
        ("plain.1.1/style.css", "folder plain.1.1"),
        ("forms.php", "forms.php at its top"),
        ("style.css parts/a.html", "style.css at its top"),
        ("build/dist/forms/forms.php", "Zip the folder forms itself"),
        ("forms/forms/main.php forms/README.md forms/docs/a.html", "too deep"),
        ("forms/main.php .DS_Store", ".DS_Store beside"),
        ("forms/main.php docs/", "docs beside"),
        ("forms/main.php forms-docs/a.html LICENSE", "forms-docs/a.html beside"),
        ("forms/forms.php build.sh", "build.sh beside"),
        ("forms\\forms.php", "backslashes"),
        ("forms/forms.php forms/src\\a.php", "backslashes"),
    ] {
        let outcome = read_layout(names);
        assert!(outcome.as_ref().is_err_and(|problem| problem.contains(cause)), "{names}: {outcome:?}");
    }
}

#[test]
fn other_software_may_carry_a_plugin_along() {
    for names in [
        "example/plugin.php composer.json src/A.php",
        "lib/tests/fixtures/forms/forms.php lib/composer.json",
        "App/connector/connector.php App/app.exe",
        "forms/.hidden.php forms/a.txt",
    ] {
        assert_eq!(read_layout(names), Ok(None), "{names}");
    }
}

#[test]
fn a_header_is_found_where_wordpress_finds_it() {
    let version = |text: &str| read(&[("a/a.php", text)], None).map(|found| found.details.version);
    for text in [
        "<?php /* Plugin Name: A */\n// version:\t1.1 ?> x",
        "\u{FEFF}<?php\r/*\rPLUGIN NAME: A\r@Version: 1.1*/",
        "<?php\r\n# Plugin Name: A\r\n# Tested Version: 9\r\n# Version: 1.1 \r\n# Version: 2",
    ] {
        assert_eq!(version(text), Ok(Some("1.1".to_owned())), "{text}");
    }
    assert_eq!(version("<?php echo 'Plugin Name: A';"), Ok(None));
    assert_eq!(version(&format!("{}{PLUGIN}", "\n".repeat(8 << 10))), Ok(None));
    assert!(version("Plugin Name: A\nVersion:\nVersion: 1").unwrap_err().contains("no Version"));
    assert!(version("Plugin Name: A\nVersion: v1.1").unwrap_err().contains("begin with a digit"));
}

#[test]
fn the_published_version_is_the_headers() {
    let files = [("forms/addon.php", "Plugin Name: Add-on\nVersion: 0.1"), ("forms/main.php", PLUGIN)];
    assert_eq!(read(&files, Some("1.1")).unwrap().main_file.unwrap(), "forms/main.php");
    for version in ["1.2", "1.1.0", "1.0"] {
        assert!(read(&files[1..], Some(version)).unwrap_err().contains("forms/main.php says 1.1"));
    }
}

#[test]
fn what_is_not_given_is_read_from_the_header_and_then_the_readme() {
    let main = format!("{PLUGIN}\n// Requires PHP: 8.1+\n// Description: Short.");
    let readme = "\u{FEFF}=== Forms ===\r\nRequires at least: WordPress 5.8.x\r\nRequires PHP: 5.6\r\nTested up to: 6.1\r\n\
        == Description ==\r\nLong.\r\n= Features =\r\n== Change Log ==\r\n\r\n= 1.1 =\r\n* Café\r\n== 1.0 ==\r\n* First\r\n\
        == Upgrade Notice ==\r\nNone";
    let mut files: &[(&str, &str)] = &[("forms/forms.php", &main), ("forms/README.txt", readme)];
    let text = |text: &str| Some(text.to_owned());
    let expected = Details {
        version: text("1.1"),
        changelog: text("= 1.1 =\n* Café\n== 1.0 ==\n* First"),
        description: text("Long.\n= Features ="),
        requires: text("5.8"),
        requires_php: text("8.1"),
        tested: text("6.1"),
    };
    assert_eq!(read(files, None).unwrap().details, expected);
    assert_eq!(read(&files[..1], None).unwrap().details.description, text("Short."));
    let given = Details { changelog: text("Mine"), tested: text("6.2"), ..expected };
    assert_eq!(inspect(&mut files, given.clone()).unwrap().details, given);
}

#[test]
fn the_changelog_is_the_one_that_names_the_version_and_is_cut_to_fit() {
    let long = format!("## 1.1\n{}", "* é\n".repeat(20_000));
    let files = [
        ("forms/forms.php", PLUGIN),
        ("forms/README.md", "# Forms\n## Changelog\nSee the file.\n## License\nGPL"),
        ("forms/CHANGELOG.md", &long),
    ];
    assert_eq!(read(&files[..2], None).unwrap().details.changelog.unwrap(), "See the file.");
    let cut = read(&files, None).unwrap().details.changelog.unwrap();
    assert!(
        cut.starts_with("## 1.1\n")
            && cut.ends_with("* é\n\n[The rest is in the zip.]")
            && cut.len() < 64 << 10
    );
}

#[test]
fn the_main_file_stays_that_of_the_previous_release() {
    let previous = Some("forms/forms.php");
    assert_eq!(require_same_main_file(previous, previous), Ok(()));
    assert_eq!(require_same_main_file(None, previous), Ok(()));
    for new in [Some("forms-main/forms.php"), Some("forms/main.php"), Some("Forms/forms.php"), None] {
        assert!(require_same_main_file(previous, new).unwrap_err().to_string().contains("forms/forms.php"));
    }
}

#[test]
fn a_top_level_file_is_found_with_or_without_a_top_folder() {
    let find =
        |names: &str| top_level_file(&Vec::from_iter(names.split(' ').map(str::to_owned)), "composer.json");
    assert_eq!(find("src/A.php composer.json"), Some(1));
    assert_eq!(find("lib/vendor/a/composer.json lib/composer.json __MACOSX/lib/._a"), Some(1));
    assert_eq!(find("lib/vendor/a/composer.json lib/a.php"), None);
}
