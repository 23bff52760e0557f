//! Detects local and staging copies of a site. Only whole labels match, so that a live site is never taken for a
//! copy.

use std::net::IpAddr;

/// Names under these domains are not on the public internet, or are a hosting company's temporary names.
#[rustfmt::skip]
const STAGING_DOMAINS: &[&str] = &[
    "localhost", "local", "test", "example", "invalid", "internal", "staging", "docksal",
    "cloudwaysapps.com", "ddev.site", "dev.cc", "docksal.site", "flywheelsites.com", "flywheelstaging.com",
    "instawp.co", "instawp.link", "instawp.xyz", "kinsta.cloud", "lndo.site", "myftpupload.com",
    "mystagingwebsite.com", "newspackstaging.com", "ngrok.io", "ngrok-free.app", "stage.site", "tempurl.host",
    "websitepro-staging.com", "websitepro.hosting", "wpengine.com", "wpenginepowered.com", "wpmudev.host",
    "wpsandbox.pro",
];
/// Hosting domains that serve live sites too, each with the prefix and the suffix that mark a copy there.
const MIXED_HOSTS: &[(&str, &str, &str)] = &[
    ("pantheonsite.io", "dev-", ""),
    ("pantheonsite.io", "test-", ""),
    ("kinsta.com", "stg-", ""),
    ("kinsta.com", "env-", ""),
    ("10web.site", "", "-dev"),
    ("10web.cloud", "", "-dev"),
];
/// Subdomains that mark a copy. A number may follow, as in `staging2`.
const SUBDOMAINS: &[&str] = &["staging", "stage", "dev", "test", "local"];

/// Takes a normalized site address.
pub(crate) fn is_staging(site: &str) -> bool {
    let (authority, path) = site.split_at(site.find(['/', '?']).unwrap_or(site.len()));
    let host = match authority.strip_prefix('[') {
        Some(address) => address.split(']').next(),
        None => authority.split(':').next(),
    };
    let host = host.unwrap_or(authority);
    match host.parse() {
        Ok(IpAddr::V4(address)) => address.is_loopback() || address.is_private() || address.is_link_local(),
        Ok(IpAddr::V6(address)) => {
            address.is_loopback() || address.is_unique_local() || address.is_unicast_link_local()
        }
        Err(_) => {
            is_bare_name(host) || is_temporary(host) || has_staging_subdomain(host) || is_staging_folder(path)
        }
    }
}

/// A name without a dot is local, unless it starts with a digit: that could be a public IP address written as one
/// number.
fn is_bare_name(host: &str) -> bool {
    !host.contains('.') && !host.starts_with(|c: char| c.is_ascii_digit())
}

fn subdomain_of<'host>(host: &'host str, domain: &str) -> Option<&'host str> {
    host.strip_suffix(domain)?.strip_suffix('.')
}

fn is_temporary(host: &str) -> bool {
    let is_copy = |&(domain, start, end): &(&str, &str, &str)| {
        subdomain_of(host, domain).is_some_and(|name| name.starts_with(start) && name.ends_with(end))
    };
    STAGING_DOMAINS.iter().any(|ending| subdomain_of(host, ending).is_some())
        || MIXED_HOSTS.iter().any(is_copy)
}

/// Looks only to the left of the registered domain, since `test.com` and `dev.co.uk` are live sites.
fn has_staging_subdomain(host: &str) -> bool {
    let subdomains =
        psl::domain_str(host).and_then(|registered| subdomain_of(host, registered)).unwrap_or_default();
    subdomains.split('.').any(|label| {
        SUBDOMAINS.contains(&label.trim_end_matches(|c: char| c.is_ascii_digit()))
            || label.starts_with("staging-")
    })
}

/// Some hosts copy a site to `/staging/1234`.
fn is_staging_folder(path: &str) -> bool {
    let number = path
        .strip_prefix("/staging/")
        .filter(|rest| !rest.contains(".."))
        .and_then(|rest| rest.split(['/', '?']).next());
    number.is_some_and(|number| number.len() >= 3 && number.bytes().all(|byte| byte.is_ascii_digit()))
}

#[cfg(test)]
mod tests {
    use crate::Instance;

    #[test]
    fn copies_are_told_from_live_sites() {
        let copies = "staging.example.com https://www.STAGING2.example.co.uk/ example.test localhost:8080 http://intranet \
            127.0.0.1 192.168.1.20:8888 http://[::1]:8080 shop.dev.example.com staging-blog.example.com a.wpengine.com \
            dev-shop.pantheonsite.io stg-a.kinsta.com a-dev.10web.site example.com/staging/1234";
        let live = "example.com contest.example.com latestnews.co.uk web.dev stagingpros.com a.wpengine.com.example.com \
            homestaging.example.com developer.example.com www.devices.example.com shop.localfoods.example.com test.com \
            dev.co.uk example.com/localhost example.com?staging.example.com wpengine.com notwpengine.com test.github.io \
            live-shop.pantheonsite.io 192.0.2.1 172.32.0.1 example.com/staging/12 localhost.example.com laptop \
            https://localhost@example.com example.com/staging/123/../../shop http://3221225985";
        for (sites, is_staging) in [(copies, true), (live, false)] {
            for site in sites.split_whitespace() {
                assert_eq!(Instance::parse(site).unwrap().is_staging_site(), is_staging, "{site}");
            }
        }
        assert!(!Instance::exact("staging.example.com").unwrap().is_staging_site());
    }
}
