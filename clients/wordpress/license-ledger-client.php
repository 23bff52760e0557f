<?php

/**
 * Licensing and updates for a WordPress plugin or theme, from a license-ledger server.
 *
 * Copy this file into the plugin, and give it a namespace of the plugin's own, so that two plugins can ship different
 * versions of it. Only the class `Client` is for the plugin to use. Needs PHP 7.4 and WordPress 5.8.
 *
 * SPDX-License-Identifier: Apache-2.0
 */

// phpcs:disable PSR1.Classes.ClassDeclaration.MultipleClasses -- Vendors copy and rename one file.

declare(strict_types=1);

namespace LicenseLedger;

use stdClass;
use WP_Error;

/** The license of the current site. */
final class Client
{
    private const CHECK_EVERY_SECONDS = 12 * 3600;
    private const RETRY_AFTER_SECONDS = 900;
    /** How long the last known status is used while the server cannot be reached. */
    private const OUTAGE_SECONDS_MAX = 14 * 86400;
    private const HEARTBEAT_SECONDS_MIN = 5;
    /** The standing that each of these refusals proves. */
    private const VERDICTS = [
        'ERASED' => 'unknown_key',
        'LICENSE_NOT_FOUND' => 'unknown_key',
        'LICENSE_EXPIRED' => 'expired',
        'LICENSE_SUSPENDED' => 'suspended',
        'LICENSE_CANCELLED' => 'cancelled',
        'NOT_ACTIVATED' => 'not_activated',
        'SEAT_LIMIT_REACHED' => 'not_activated',
    ];

    private string $product;
    /** @var array<string, mixed> */
    private array $options;
    private LedgerServer $server;
    private LedgerState $state;
    private LedgerAddress $address;
    private LedgerPackage $package;
    private LedgerUpdater $updater;
    private LedgerPage $page;

    /**
     * @param string  $server     Such as `https://licenses.example.com`.
     * @param string  $product    The product's slug there.
     * @param string  $name       For the settings page.
     * @param string  $pluginFile `__FILE__` of the plugin's main file, or of the theme's `functions.php`.
     * @param ?string $apiKey     Of scope `product`, if the product requires one.
     * @param array{brand?: string, channel?: string, components?: array<string, string>, offer_trial?: bool} $options
     */
    public function __construct(
        string $server,
        string $product,
        string $name,
        string $pluginFile,
        ?string $apiKey = null,
        array $options = []
    ) {
        $this->product = $product;
        $this->options = $options;
        $this->server = new LedgerServer($server, $apiKey);
        $this->state = new LedgerState('license_ledger_' . $product);
        $this->address = new LedgerAddress($this->state);
        $this->package = $package = new LedgerPackage($pluginFile, $name);
        $this->updater = new LedgerUpdater($this, $this->state, $package, $this->server->url('/products/updates'));
        $this->page = new LedgerPage($this, $this->state, $this->address, $package, !empty($options['offer_trial']));
    }

    /** Adds the page under Settings, and joins WordPress's updater. */
    public function register(): self
    {
        $this->page->register();
        $this->updater->register();
        add_action($this->state->id . '_heartbeat', function (): void {
            $this->standing();
        });
        return $this;
    }

    /**
     * @param bool $asCopy Takes a seat for this request's address, and leaves the earlier address its own.
     * @return true|WP_Error
     */
    public function activate(string $key, bool $asCopy = false)
    {
        if (trim($key) === '') {
            return new WP_Error('INVALID_REQUEST', 'Enter your license key.');
        }
        $address = $asCopy ? LedgerAddress::current() : $this->address->forNewSeat();
        $seat = $this->takeSeat(trim($key), $address);
        return $seat instanceof WP_Error ? $seat : $this->keepSeat($seat, $address);
    }

    /**
     * The trial's key replaces any other, as with `activate()`.
     *
     * @return true|WP_Error
     */
    public function startTrial(string $email = '')
    {
        $address = $this->address->forNewSeat();
        $request = ['product_slug' => $this->product, 'instance_identifier' => $address] + array_filter([
            'brand' => $this->options['brand'] ?? null,
            'customer_email' => trim($email),
            'components' => $this->options['components'] ?? null,
        ]);
        $seat = $this->server->post('/products/trials', $request, 'license_key');
        return $seat instanceof WP_Error ? $seat : $this->keepSeat($seat, $address);
    }

    /**
     * @param string $code The code that was mailed after the error `CONFIRMATION_REQUIRED`.
     * @return true|WP_Error
     */
    public function deactivate(string $code = '')
    {
        $request = $this->about($this->key()) + ['code' => trim($code) === '' ? null : trim($code)];
        $answer = $this->server->post('/products/deactivations', $request, 'deactivated_at');
        $isGone = ['LICENSE_NOT_FOUND', 'ACTIVATION_NOT_FOUND', 'ERASED'];
        if ($answer instanceof WP_Error && !in_array($answer->get_error_code(), $isGone, true)) {
            return $answer;
        }
        $this->state->replace([]);
        return true;
    }

    /** Empty if the site has none. */
    public function key(): string
    {
        return $this->state->get('key') ?? '';
    }

    /** Asks the server twice a day at most, unless the seat floats. */
    public function isValid(): bool
    {
        return $this->standing() === 'active';
    }

    public function has(string $feature): bool
    {
        return $this->isValid() && in_array($feature, $this->state->get('features') ?? [], true);
    }

    /** `none`, `active`, `not_activated`, `expired`, `suspended`, `cancelled`, `unknown_key` or `unconfirmed`. */
    public function standing(): string
    {
        if ($this->key() === '') {
            return 'none';
        }
        $this->address->followSeat();
        $lease = $this->state->get('lease');
        if ($lease !== null && time() >= $lease['renew_at'] && $this->address->ownsSeat()) {
            $this->heartbeat();
        }
        if (time() >= ($this->state->get('due_at') ?? 0) || $this->address->hasChanged()) {
            $this->refresh();
        }
        $standing = $this->state->get('standing');
        $isStale = time() - $this->state->get('confirmed_at') > self::OUTAGE_SECONDS_MAX;
        return $standing === 'active' && $isStale ? 'unconfirmed' : $standing;
    }

    /** Asks for the status and the newest release now. If the server fails, the stored status stays. */
    public function refresh(): void
    {
        if ($this->key() === '') {
            return;
        }
        $this->address->followSeat();
        $address = $this->address->noteCheck();
        // Store the next due time first, so that during an outage not every page load waits for the server.
        $this->state->change(['due_at' => time() + self::RETRY_AFTER_SECONDS]);
        $query = ['product_slug' => $this->product, 'instance_identifier' => $address];
        $status = $this->server->get('/licenses/' . rawurlencode($this->key()) . '/status', $query, 'licenses');
        $confirmed = ['confirmed_at' => time(), 'due_at' => time() + self::CHECK_EVERY_SECONDS];
        if ($status instanceof WP_Error) {
            if ((self::VERDICTS[$status->get_error_code()] ?? '') === 'unknown_key') {
                $this->state->change(['standing' => 'unknown_key', 'release' => null] + $confirmed);
            }
            return;
        }
        $license = $status['licenses'][0] ?? null;
        if (!is_array($license)) {
            return;
        }
        $terms = array_intersect_key($license, array_flip(['features', 'expires_at', 'is_trial']));
        $this->state->change(['standing' => self::standingOf($license)] + $terms + $confirmed);
        if ($license['activated'] && !$this->address->ownsSeat()) {
            $this->state->change(['seat' => LedgerAddress::seatAt($address), 'activation' => null, 'lease' => null]);
        }
        $this->checkForUpdate();
    }

    /**
     * Renews a floating seat now, which `standing()` and WordPress's cron do when it is due.
     *
     * @return true|WP_Error
     */
    public function heartbeat()
    {
        [$id, $lease, $now] = [$this->state->get('activation'), $this->state->get('lease'), time()];
        if (!$this->address->ownsSeat() || ($id === null && $this->state->get('standing') !== 'active')) {
            return new WP_Error('NOT_ACTIVATED', LedgerServer::REFUSALS['NOT_ACTIVATED']);
        }
        // First, so that during an outage not every page load waits for the server.
        $this->planHeartbeat($lease);
        $takeSeat = fn () => $this->takeSeat($this->key(), $this->address->identifier());
        $answer = $id === null
            ? $takeSeat()
            : $this->server->post('/products/activations/' . rawurlencode($id) . '/heartbeat', [], 'lease_expires_at');
        if ($answer instanceof WP_Error && $answer->get_error_code() === 'NOT_ACTIVATED') {
            // A site without visitors runs no code, so its lease lapses. A seat that was freed sooner stays free.
            if ($lease !== null && time() >= $lease['ends_at']) {
                $answer = $takeSeat();
            } else {
                $this->planHeartbeat(null);
            }
        }
        if ($answer instanceof WP_Error) {
            $verdict = self::VERDICTS[$answer->get_error_code()] ?? null;
            $this->state->change($verdict === null ? [] : ['standing' => $verdict]);
            return $answer;
        }
        $this->state->change(['standing' => 'active', 'confirmed_at' => $now, 'activation' => $answer['id'] ?? $id]);
        $this->planHeartbeat($this->leaseOf($answer));
        return true;
    }

    /**
     * Asks for the newest release that fits the license and this site, and offers it to WordPress.
     *
     * @return array<string, mixed>|WP_Error The answer of `POST /products/updates`.
     */
    public function checkForUpdate()
    {
        $request = $this->about($this->key()) + array_filter([
            'version' => $this->package->version(),
            'channel' => $this->options['channel'] ?? null,
            'php_version' => PHP_MAJOR_VERSION . '.' . PHP_MINOR_VERSION . '.' . PHP_RELEASE_VERSION,
            'wp_version' => strtok(get_bloginfo('version'), '-'),
        ]);
        $update = $this->server->post('/products/updates', $request, 'release');
        if ($update instanceof WP_Error) {
            return $update;
        }
        if ($update['release'] !== null && !is_string($update['release']['version'] ?? null)) {
            return LedgerServer::unavailable();
        }
        if (isset($update['release'], $update['is_newer'], $request['version'])) {
            $update['release']['is_newer_than'] = [$request['version'] => $update['is_newer'] === true];
        }
        $this->state->change(['release' => $update['release']]);
        return $update;
    }

    /**
     * @param mixed $updates
     * @return mixed
     */
    public function offerUpdate($updates)
    {
        return $this->updater->offer($updates);
    }

    /**
     * @param mixed $description
     * @return mixed
     */
    public function describeUpdate($description, string $action, object $request)
    {
        return $this->updater->describe($description, $action, $request);
    }

    /**
     * @param mixed $file
     * @param mixed $package
     * @param mixed $upgrader
     * @param array<string, mixed> $target
     * @return mixed The path of the zip, an error, or `$file` for other plugins and themes.
     */
    public function download($file, $package, $upgrader, array $target = [])
    {
        return $this->updater->download($file, $target);
    }

    public function showSettings(): void
    {
        $this->page->show();
    }

    public function saveSettings(): void
    {
        $this->page->save();
    }

    /** @return array<string, mixed>|WP_Error */
    private function takeSeat(string $key, string $address)
    {
        $components = array_filter(['components' => $this->options['components'] ?? null]);
        return $this->server->post('/products/activations', $this->about($key, $address) + $components, 'license_key');
    }

    /**
     * @param array<string, mixed> $seat
     * @return true
     */
    private function keepSeat(array $seat, string $address): bool
    {
        [$earlier, $lease] = [$this->key(), $this->leaseOf($seat)];
        if ($earlier !== '' && $earlier !== $seat['license_key']) {
            // If this fails, the customer can still free the old key's seat in the portal.
            $this->server->post('/products/deactivations', $this->about($earlier, $address), 'deactivated_at');
        }
        $this->state->replace([
            'key' => $seat['license_key'],
            'standing' => 'active',
            'confirmed_at' => time(),
            'seat' => LedgerAddress::seatAt($address),
            'activation' => $seat['id'] ?? null,
        ]);
        $this->planHeartbeat($lease);
        $this->refresh();
        return true;
    }

    /**
     * @param array<string, mixed> $answer The server's latest.
     * @return ?array<string, int> `null` if the seat does not float.
     */
    private function leaseOf(array $answer): ?array
    {
        $end = is_string($answer['lease_expires_at'] ?? null) ? strtotime($answer['lease_expires_at']) : false;
        if ($end === false) {
            return null;
        }
        $endsAt = $this->server->localTime($end);
        return ['ends_at' => $endsAt, 'interval' => max(self::HEARTBEAT_SECONDS_MIN, intdiv($endsAt - time(), 3))];
    }

    /** @param ?array<string, int> $lease */
    private function planHeartbeat(?array $lease): void
    {
        $event = $this->state->id . '_heartbeat';
        wp_clear_scheduled_hook($event);
        if ($lease !== null) {
            $lease['renew_at'] = time() + $lease['interval'];
            wp_schedule_single_event($lease['renew_at'], $event);
        }
        $this->state->change(['lease' => $lease]);
    }

    /** @param array<string, mixed> $license */
    private static function standingOf(array $license): string
    {
        if ($license['status'] !== 'valid') {
            return $license['status'] === 'suspended' ? 'suspended' : 'cancelled';
        }
        if (!$license['is_valid']) {
            return 'expired';
        }
        return $license['activated'] ? 'active' : 'not_activated';
    }

    /** @return array<string, string> */
    private function about(string $key, ?string $address = null): array
    {
        $address ??= $this->address->identifier();
        return ['license_key' => $key, 'instance_identifier' => $address, 'product_slug' => $this->product];
    }
}

/** Calls the server. An error's message is safe as HTML, as WordPress expects. */
final class LedgerServer
{
    /** Messages for site owners, since the server's own are written for developers. */
    public const REFUSALS = [
        'LICENSE_NOT_FOUND' => 'This key is not known for this product. Check it for typing errors.',
        'LICENSE_EXPIRED' => 'The license has expired.',
        'LICENSE_SUSPENDED' => 'The license is suspended.',
        'LICENSE_CANCELLED' => 'The license is cancelled.',
        'NOT_ACTIVATED' => 'This site holds no seat. Activate it again.',
        'SEAT_LIMIT_REACHED' => 'The license is in use on as many sites as it allows. Deactivate one of them first.',
        'TRIAL_ALREADY_USED' => 'This site or email address has already had a trial.',
        'UPDATES_ENDED' => 'The license no longer includes updates. Renew it to get them.',
    ];
    private const TIMEOUT_SECONDS = 8;
    private const ANSWER_BYTES_MAX = 1 << 20;

    private string $origin;
    private ?string $apiKey;
    /** How far the server's clock was ahead at its latest answer, or up to that request's duration more. */
    private int $aheadSeconds = 0;

    public function __construct(string $origin, ?string $apiKey)
    {
        $this->origin = rtrim($origin, '/');
        $this->apiKey = $apiKey;
    }

    public static function unavailable(): WP_Error
    {
        return new WP_Error('UNAVAILABLE', 'The license server could not be reached. Try again later.');
    }

    public function url(string $path): string
    {
        return $this->origin . '/api/v1' . $path;
    }

    /** What this machine's clock shows at a time that the server named. */
    public function localTime(int $serverTime): int
    {
        return $serverTime - $this->aheadSeconds;
    }

    /**
     * @param array<string, string> $query
     * @return array<string, mixed>|WP_Error
     */
    public function get(string $path, array $query, string $field)
    {
        return $this->call('GET', $path . '?' . http_build_query($query, '', '&'), null, $field);
    }

    /**
     * @param array<string, mixed> $body
     * @return array<string, mixed>|WP_Error
     */
    public function post(string $path, array $body, string $field)
    {
        return $this->call('POST', $path, (string) wp_json_encode((object) $body), $field);
    }

    /**
     * @param string $field One that the answer must have, which tells it from a proxy's.
     * @return array<string, mixed>|WP_Error
     */
    private function call(string $method, string $path, ?string $body, string $field)
    {
        $sentAt = time();
        $response = wp_remote_request($this->url($path), [
            'method' => $method,
            'timeout' => self::TIMEOUT_SECONDS,
            'redirection' => 0,
            'limit_response_size' => self::ANSWER_BYTES_MAX,
            'headers' => array_filter(['Content-Type' => 'application/json', 'X-API-Key' => $this->apiKey]),
            'body' => $body,
        ]);
        $status = wp_remote_retrieve_response_code($response);
        $answer = json_decode(wp_remote_retrieve_body($response), true);
        if (is_array($answer) && in_array($status, [200, 201], true) && array_key_exists($field, $answer)) {
            $date = wp_remote_retrieve_header($response, 'date');
            $this->aheadSeconds = ((is_string($date) ? strtotime($date) : false) ?: $sentAt) - $sentAt;
            return $answer;
        }
        $error = is_array($answer) && $status < 500 ? $answer['error'] ?? null : null;
        if (is_array($error) && is_string($error['code'] ?? null) && is_string($error['message'] ?? null)) {
            return new WP_Error($error['code'], self::REFUSALS[$error['code']] ?? esc_html($error['message']));
        }
        return self::unavailable();
    }
}

/** A site's option, and a network's list of the sites that have a key. */
final class LedgerState
{
    private const LISTED_SITES_MAX = 50;
    private const SEARCHED_SITES_PER_REQUEST = 200;

    /** The option's name, which also begins those of the hooks. */
    public string $id;
    private bool $hasSearched = false;

    public function __construct(string $id)
    {
        $this->id = $id;
    }

    /** @return mixed */
    public function get(string $field)
    {
        return $this->all()[$field] ?? null;
    }

    /** @param array<string, mixed> $fields */
    public function change(array $fields): void
    {
        $this->replace(array_replace($this->all(), $fields));
    }

    /** @param array<string, mixed> $state */
    public function replace(array $state): void
    {
        update_option($this->id, $state, false);
        if (is_multisite()) {
            $this->listSite(get_current_blog_id(), $state);
        }
    }

    /**
     * @param bool $maySearch Whether to look through more sites, for keys that the list lacks.
     * @return int[] Those that were last active come first.
     */
    public function sitesWithKey(bool $maySearch): array
    {
        if (!is_multisite()) {
            return [];
        }
        $network = $this->network();
        if ($maySearch && !$this->hasSearched && $network['searched'] !== 'all') {
            $this->hasSearched = true;
            $page = ['number' => self::SEARCHED_SITES_PER_REQUEST, 'offset' => $network['searched']];
            $sites = get_sites($page + ['fields' => 'ids', 'network_id' => get_current_network_id()]);
            foreach ($sites as $site) {
                $this->listSite((int) $site, (array) get_blog_option($site, $this->id, []));
            }
            $searched = count($sites) < $page['number'] ? 'all' : $page['offset'] + count($sites);
            update_site_option($this->id, ['searched' => $searched] + $this->network());
        }
        $exists = static fn (int $site): bool => (get_site($site)->deleted ?? '1') === '0';
        return array_values(array_filter(array_keys($this->network()['sites']), $exists));
    }

    /** @param array<string, mixed> $state */
    private function listSite(int $site, array $state): void
    {
        $network = $this->network();
        $isActive = isset($state['key']) ? ($state['standing'] ?? '') === 'active' : null;
        if (($network['sites'][$site] ?? null) !== $isActive) {
            $sites = array_filter([$site => $isActive] + $network['sites'], 'is_bool');
            arsort($sites);
            update_site_option($this->id, ['sites' => array_slice($sites, 0, self::LISTED_SITES_MAX, true)] + $network);
        }
    }

    /** @return array{sites: array<int, bool>, searched: int|string} */
    private function network(): array
    {
        return (array) get_site_option($this->id, []) + ['sites' => [], 'searched' => 0];
    }

    /** @return array<string, mixed> */
    private function all(): array
    {
        $state = get_option($this->id);
        return is_array($state) ? $state : [];
    }
}

/**
 * Decides which address the site gives the server.
 *
 * WordPress's own idea of its address varies with a request's language, host and scheme. So a site keeps to the address
 * that took the seat, until it is elsewhere and either the address in its database or the database itself has changed.
 * Addresses are stored in Base64, because the tools that copy a site replace them throughout the database.
 */
final class LedgerAddress
{
    private LedgerState $state;

    public function __construct(LedgerState $state)
    {
        $this->state = $state;
    }

    /** Without any plugin's filters. `WP_HOME` has no host if it is built from a header that the request lacks. */
    public static function current(): string
    {
        $isConfigured = defined('WP_HOME') && !is_multisite() && wp_parse_url((string) WP_HOME, PHP_URL_HOST);
        return $isConfigured ? untrailingslashit(WP_HOME) : self::inDatabase();
    }

    /** @return array<string, string> */
    public static function seatAt(string $address): array
    {
        global $wpdb;
        return [
            'address' => base64_encode($address),
            'home' => hash('sha256', self::comparable(self::inDatabase())),
            'database' => hash('sha256', implode(' ', [$wpdb->dbhost, $wpdb->dbname, $wpdb->base_prefix])),
        ];
    }

    public function identifier(): string
    {
        $held = $this->ofSeat();
        if ($held === null) {
            return self::filtered();
        }
        [$then, $now] = [$this->state->get('seat'), self::seatAt($held)];
        if ($then === $now) {
            return $held;
        }
        if ($then['home'] === $now['home'] && !self::hasHost()) {
            return $this->lastChecked() ?? $held;
        }
        return self::isThisRequests($held) ? $held : self::current();
    }

    public function forNewSeat(): string
    {
        return $this->ofSeat() === null ? self::current() : $this->identifier();
    }

    public function ofSeat(): ?string
    {
        $seat = $this->state->get('seat');
        return $seat === null ? null : base64_decode($seat['address']);
    }

    public function ownsSeat(): bool
    {
        return $this->ofSeat() === $this->identifier();
    }

    public function isAwayFromSeat(): bool
    {
        return $this->ofSeat() !== null && !self::isThisRequests($this->ofSeat());
    }

    public function hasChanged(): bool
    {
        return $this->lastChecked() !== $this->identifier();
    }

    /** Gives the address for a check of the status, and records it. */
    public function noteCheck(): string
    {
        $address = $this->identifier();
        $this->state->change(['checked' => base64_encode($address)]);
        return $address;
    }

    /** At the seat's own address the site is no copy, whichever database it has moved to. */
    public function followSeat(): void
    {
        $held = $this->ofSeat();
        if ($held !== null) {
            $isHere = self::hasHost() && self::isThisRequests($held);
        } else {
            // Earlier versions of this file stored only the address of their last check.
            $held = $this->state->get('site') ?? '';
            $isHere = $this->state->get('standing') === 'active'
                && (self::isThisRequests($held) || self::comparable($held) === self::comparable(self::inDatabase()));
        }
        if ($isHere && $this->state->get('seat') !== self::seatAt($held)) {
            $this->state->change(['seat' => self::seatAt($held)]);
        }
    }

    private function lastChecked(): ?string
    {
        $checked = $this->state->get('checked');
        return $checked === null ? null : base64_decode($checked);
    }

    /** The command line tells nothing of the address, and WP-CLI makes one up. */
    private static function hasHost(): bool
    {
        return !empty($_SERVER['HTTP_HOST']) && !defined('WP_CLI');
    }

    private static function isThisRequests(string $address): bool
    {
        $known = [self::comparable(self::current()), self::comparable(self::filtered())];
        return in_array(self::comparable($address), $known, true);
    }

    /** What earlier versions of this file took their seats under. */
    private static function filtered(): string
    {
        $home = (string) get_option('home');
        return wp_parse_url($home, PHP_URL_HOST) ? $home : self::current();
    }

    private static function inDatabase(): string
    {
        return untrailingslashit((string) (wp_load_alloptions()['home'] ?? get_option('home')));
    }

    /** Leaves out what the server ignores too. */
    private static function comparable(string $address): string
    {
        return rtrim((string) preg_replace('~^https?://(www\.)?|:(80|443)(?=/|$)~', '', strtolower($address)), '/');
    }
}

/** The installed plugin or theme, which an update must leave in its place and active. */
final class LedgerPackage
{
    private const SEARCHED_FOLDERS_MAX = 200;

    /** `plugin` or `theme`. */
    public string $type = 'plugin';
    /** Its name in WordPress: a plugin's `folder/file.php`, or a theme's folder. */
    public string $id;
    public string $title;
    /** The plugin's name once the running update is installed. */
    private ?string $nextId = null;
    private bool $wasActive = false;
    private bool $wasNetworkActive = false;

    public function __construct(string $file, string $title)
    {
        $this->title = $title;
        $this->id = plugin_basename($file);
        $isInPlugins = $this->id !== trim(wp_normalize_path($file), '/');
        if ($isInPlugins || !is_file(dirname($file) . '/style.css')) {
            return;
        }
        // A theme's folder may be a link, which `__FILE__` has followed.
        foreach ([basename(dirname($file)), get_template(), get_stylesheet()] as $theme) {
            if (realpath(get_theme_root($theme) . '/' . $theme) === realpath(dirname($file))) {
                [$this->type, $this->id] = ['theme', $theme];
            }
        }
    }

    /** @param array<string, mixed> $target What an upgrader says that it is updating. */
    public function is(array $target): bool
    {
        return ($target[$this->type] ?? null) === $this->id;
    }

    public function slug(): string
    {
        return basename(strpos($this->id, '/') === false ? $this->id : dirname($this->id), '.php');
    }

    /** `null` for what WordPress cannot update, such as a must-use plugin. */
    public function version(): ?string
    {
        $file = $this->type === 'theme'
            ? get_theme_root($this->id) . "/$this->id/style.css"
            : WP_PLUGIN_DIR . "/$this->id";
        return is_file($file) ? get_file_data($file, ['Version'])[0] : null;
    }

    /** WordPress switches a plugin off for some updates, and does not always switch it on again. */
    public function beforeInstall(): void
    {
        $this->nextId = null;
        $this->wasActive = in_array($this->id, (array) get_option('active_plugins'), true);
        $this->wasNetworkActive = is_multisite() && isset(get_site_option('active_sitewide_plugins')[$this->id]);
    }

    /**
     * WordPress installs a folder under the name that it has, so this gives it the installed one's.
     *
     * @param string $unpacked The folder with the zip's contents.
     * @return string|WP_Error The folder to install.
     */
    public function arrange(string $unpacked)
    {
        global $wp_filesystem;
        $unpacked = trailingslashit($unpacked);
        $failure = new WP_Error('NOT_ARRANGED', 'The files of the update could not be moved. Nothing was changed.');
        if (!self::splitAtBackslashes($unpacked, $wp_filesystem->dirlist($unpacked, true, true) ?: [])) {
            return $failure;
        }
        $main = $this->findMainFile($unpacked);
        if ($main === null) {
            return new WP_Error('NOT_A_PACKAGE', "The update holds no $this->type. Nothing was changed.");
        }
        [$source, $folder] = [dirname($main) . '/', $this->folderToInstall()];
        $this->nextId = $this->type === 'plugin' ? $folder . '/' . basename($main) : null;
        if ($source === "$unpacked$folder/") {
            return $source;
        }
        // The source may be the zip's top, so the target lies within it.
        $names = array_column($wp_filesystem->dirlist($source) ?: [], 'name');
        $target = $unpacked . uniqid() . "/$folder/";
        $isMoved = self::makeFolder($target);
        foreach ($names as $name) {
            $isMoved = $isMoved && $wp_filesystem->move($source . $name, $target . $name);
        }
        return $isMoved ? $target : $failure;
    }

    public function afterInstall(bool $hasSucceeded): void
    {
        if ($this->type !== 'plugin') {
            return;
        }
        if ($hasSucceeded && $this->nextId !== null && $this->nextId !== $this->id) {
            $this->rename($this->nextId);
        }
        $active = (array) get_option('active_plugins');
        if ($this->wasActive && !in_array($this->id, $active, true)) {
            $active[] = $this->id;
            sort($active);
            update_option('active_plugins', $active);
        }
        if ($this->wasNetworkActive) {
            $active = (array) get_site_option('active_sitewide_plugins');
            update_site_option('active_sitewide_plugins', $active + [$this->id => time()]);
        }
    }

    /** Gives the main file's new name to the lists of what is active and what updates by itself. */
    private function rename(string $new): void
    {
        [$old, $this->id] = [$this->id, $new];
        $renamed = static fn (array $list): array => array_map(static fn ($id) => $id === $old ? $new : $id, $list);
        update_site_option('auto_update_plugins', $renamed((array) get_site_option('auto_update_plugins', [])));
        if (!is_multisite()) {
            update_option('active_plugins', $renamed((array) get_option('active_plugins', [])));
            return;
        }
        $active = (array) get_site_option('active_sitewide_plugins', []);
        update_site_option('active_sitewide_plugins', array_diff_key($active, [$old => true]));
        foreach (get_sites(['fields' => 'ids', 'number' => 0]) as $site) {
            $active = (array) get_blog_option($site, 'active_plugins', []);
            if (in_array($old, $active, true)) {
                update_blog_option($site, 'active_plugins', $renamed($active));
            }
        }
    }

    private function folderToInstall(): string
    {
        if ($this->type === 'theme') {
            return basename($this->id);
        }
        // WordPress installs only folders. A plugin of one file gets a new one, since WordPress empties it first.
        $isTaken = dirname($this->id) === '.' && file_exists(WP_PLUGIN_DIR . '/' . $this->slug());
        return $isTaken ? wp_unique_filename(WP_PLUGIN_DIR, $this->slug()) : $this->slug();
    }

    /** The file with a header that is nearest to the top. Of several in a folder, it prefers the installed name. */
    private function findMainFile(string $top): ?string
    {
        global $wp_filesystem;
        [$header, $pattern] = $this->type === 'theme' ? ['Theme Name', '/^style\.css$/'] : ['Plugin Name', '/\.php$/'];
        $folders = [$top];
        for ($next = 0; $next < min(count($folders), self::SEARCHED_FOLDERS_MAX); $next++) {
            $found = [];
            foreach ($wp_filesystem->dirlist($folders[$next], false) ?: [] as ['name' => $name, 'type' => $type]) {
                $path = $folders[$next] . $name;
                // The two differ where WordPress writes its files by FTP.
                $local = trailingslashit(WP_CONTENT_DIR) . substr($path, strlen($wp_filesystem->wp_content_dir()));
                if ($type === 'd' && $name !== '__MACOSX') {
                    $folders[] = "$path/";
                } elseif (preg_match($pattern, (string) $name) && get_file_data($local, [$header])[0] !== '') {
                    $found[$name] = $path;
                }
            }
            if ($found !== []) {
                return $found[basename($this->id)] ?? $found[basename($folders[$next]) . '.php'] ?? min($found);
            }
        }
        return null;
    }

    /**
     * Some of Windows's zip programs write `forms\forms.php`, which elsewhere is the name of one file.
     *
     * @param array<array<string, mixed>> $entries
     */
    private static function splitAtBackslashes(string $folder, array $entries): bool
    {
        global $wp_filesystem;
        $isDone = true;
        foreach ($entries as $entry) {
            [$name, $path] = [(string) $entry['name'], strtr((string) $entry['name'], '\\', '/')];
            if ($entry['type'] === 'd') {
                $isDone = $isDone && self::splitAtBackslashes("$folder$name/", $entry['files'] ?: []);
            } elseif (substr($path, -1) === '/' || validate_file($path) !== 0) {
                // WordPress cannot delete a file with a backslash in its name.
                $plain = $folder . uniqid();
                $isDone = $isDone && $wp_filesystem->move($folder . $name, $plain) && $wp_filesystem->delete($plain);
            } elseif ($path !== $name) {
                $isDone = $isDone && self::makeFolder(dirname($folder . $path))
                    && $wp_filesystem->move($folder . $name, $folder . $path);
            }
        }
        return $isDone;
    }

    private static function makeFolder(string $path): bool
    {
        global $wp_filesystem;
        return $wp_filesystem->is_dir($path)
            || (dirname($path) !== $path && self::makeFolder(dirname($path)) && $wp_filesystem->mkdir($path));
    }
}

/** Offers releases to WordPress's updater. A network shares its files, so any of its sites' licenses will do. */
final class LedgerUpdater
{
    /** Each may cost a request to the server. */
    private const ASKED_SITES_MAX = 3;

    private Client $client;
    private LedgerState $state;
    private LedgerPackage $package;
    /** Stands for the link, which `download()` fetches when it is needed, so that it is never stale. */
    private string $placeholder;

    public function __construct(Client $client, LedgerState $state, LedgerPackage $package, string $placeholder)
    {
        $this->client = $client;
        $this->state = $state;
        $this->package = $package;
        $this->placeholder = $placeholder;
    }

    public function register(): void
    {
        // "Check again" under Dashboard, Updates.
        add_action('load-update-core.php', function (): void {
            if (isset($_GET['force-check'])) {
                foreach ($this->sites() as $site) {
                    self::onSite($site, [$this->client, 'refresh']);
                }
            }
        }, 0);
        add_filter("site_transient_update_{$this->package->type}s", [$this->client, 'offerUpdate']);
        add_filter('plugins_api', [$this->client, 'describeUpdate'], 10, 3);
        add_action('admin_post_' . $this->state->id . '_changelog', [$this, 'showChangelog']);
        add_filter('upgrader_pre_download', [$this->client, 'download'], 10, 4);

        $package = $this->package;
        add_filter('upgrader_pre_install', static function ($response, $target = []) use ($package) {
            if ($package->is((array) $target)) {
                $package->beforeInstall();
            }
            return $response;
        }, 1, 2);
        add_filter('upgrader_source_selection', static function ($source, $top, $_, $target = []) use ($package) {
            return is_string($source) && $package->is((array) $target) ? $package->arrange($top) : $source;
        }, 1, 4);
        add_filter('upgrader_install_package_result', static function ($result, $target = []) use ($package) {
            if ($package->is((array) $target)) {
                $package->afterInstall(!$result instanceof WP_Error);
            }
            return $result;
        }, 10, 2);
    }

    /**
     * @param mixed $updates
     * @return mixed
     */
    public function offer($updates)
    {
        $id = $this->package->id;
        if ($updates instanceof stdClass) {
            // Something with the same folder name at wordpress.org must not replace this one.
            unset($updates->response[$id], $updates->no_update[$id]);
        }
        [$site, $installed] = [$this->licensedSite(), $this->package->version()];
        $release = $this->release($site);
        if ($release === null || $installed === null) {
            return $updates;
        }
        $offer = [
            'new_version' => $release['version'],
            // Without a package, WordPress shows the update but says that it cannot be installed.
            'package' => $site === null ? '' : $this->placeholder,
            'requires' => $release['requires'] ?? null,
            'requires_php' => $release['requires_php'] ?? null,
            'tested' => $release['tested'] ?? null,
        ];
        $offer = $this->package->type === 'theme'
            ? ['theme' => $id, 'url' => admin_url("admin-post.php?action={$this->state->id}_changelog")] + $offer
            : (object) (['id' => $id, 'slug' => $this->package->slug(), 'plugin' => $id, 'url' => ''] + $offer);
        // WordPress has no list until it has asked wordpress.org, which on a network only the main site does.
        $updates = $updates instanceof stdClass ? $updates : (object) ['response' => []];
        $list = $this->isNewer($release) ? 'response' : 'no_update';
        $updates->$list = [$id => $offer] + ($updates->$list ?? []);
        return $updates;
    }

    /**
     * @param mixed $description
     * @return mixed
     */
    public function describe($description, string $action, object $request)
    {
        $isAsked = $action === 'plugin_information' && ($request->slug ?? '') === $this->package->slug();
        $release = $isAsked && $this->package->type === 'plugin' ? $this->release($this->licensedSite()) : null;
        if ($release === null) {
            return $description;
        }
        $sections = ['description' => $release['description'], 'changelog' => $release['changelog']];
        return (object) [
            'name' => esc_html($this->package->title),
            'slug' => $this->package->slug(),
            'version' => $release['version'],
            'requires' => $release['requires'],
            'requires_php' => $release['requires_php'],
            'tested' => $release['tested'],
            'sections' => array_map(static fn (string $text): string => nl2br(esc_html($text)), $sections),
        ];
    }

    /** The page that WordPress frames as the details of a theme's update. */
    public function showChangelog(): void
    {
        if (!current_user_can("update_{$this->package->type}s")) {
            wp_die('You may not see this update.', '', 403);
        }
        $release = $this->release($this->licensedSite());
        $title = esc_html($this->package->title . ' ' . ($release['version'] ?? ''));
        $changelog = nl2br(esc_html($release['changelog'] ?? ''));
        wp_die("<h1>$title</h1><p>$changelog</p>", $title, ['response' => 200]);
    }

    /**
     * @param mixed $file
     * @param array<string, mixed> $target
     * @return mixed
     */
    public function download($file, array $target)
    {
        if ($file !== false || !$this->package->is($target)) {
            return $file;
        }
        $update = new WP_Error('NOT_ACTIVATED', 'No update: enter your license key first.');
        // A site's license may have ended since its last check, while another's has not.
        foreach ($this->sites() as $site) {
            $update = self::onSite($site, fn () => $this->client->key() === '' ? $update : $this->askForLink());
            if (!$update instanceof WP_Error || $update->get_error_code() === 'UNAVAILABLE') {
                break;
            }
        }
        if ($update instanceof WP_Error) {
            return $update;
        }
        $zip = download_url($update['download_url']);
        if (is_string($zip) && hash_file('sha256', $zip) !== $update['release']['sha256']) {
            wp_delete_file($zip);
            return new WP_Error('DAMAGED', 'The download was damaged. Try again.');
        }
        return $zip;
    }

    /** @return array<string, mixed>|WP_Error */
    private function askForLink()
    {
        $update = $this->client->checkForUpdate();
        if ($update instanceof WP_Error) {
            return $update;
        }
        $refusal = $update['refusal'] ?? null;
        if (is_string($refusal)) {
            $this->client->refresh();
            return new WP_Error($refusal, 'No update: ' . (LedgerServer::REFUSALS[$refusal] ?? esc_html($refusal)));
        }
        $isNewer = is_string($update['download_url'] ?? null) && $this->isNewer($update['release'] ?? []);
        return $isNewer ? $update : new WP_Error('NO_RELEASE', 'No update: the release is no longer offered.');
    }

    /**
     * To PHP, 1.1.0-preview is newer than 1.1.0, so the server's verdict comes first.
     *
     * @param array<string, mixed> $release
     */
    private function isNewer(array $release): bool
    {
        $installed = $this->package->version() ?? '';
        return $release['is_newer_than'][$installed] ?? version_compare($release['version'] ?? '', $installed, '>');
    }

    /** Of the sites with an active license, the one that is offered the highest version. */
    private function licensedSite(): ?int
    {
        $standing = fn (): ?string => self::mayAsk() ? $this->client->standing() : $this->state->get('standing');
        [$best, $highest] = [null, ''];
        foreach ($this->sites() as $site) {
            if (self::onSite($site, $standing) === 'active') {
                $version = $this->release($site)['version'] ?? '';
                if ($best === null || version_compare($version, $highest, '>')) {
                    [$best, $highest] = [$site, $version];
                }
            }
        }
        return $best;
    }

    /**
     * @param ?int $licensedSite Without one, any site's release will do, since it is only shown.
     * @return ?array<string, mixed>
     */
    private function release(?int $licensedSite): ?array
    {
        $release = null;
        foreach ($licensedSite === null ? $this->sites() : [$licensedSite] as $site) {
            $release ??= self::onSite($site, fn () => $this->state->get('release'));
        }
        return $release;
    }

    /** @return int[] */
    private function sites(): array
    {
        $sites = array_unique([get_current_blog_id(), ...$this->state->sitesWithKey(self::mayAsk())]);
        return array_slice($sites, 0, self::ASKED_SITES_MAX);
    }

    /** A visitor's page must not wait for an update check. */
    private static function mayAsk(): bool
    {
        return is_admin() || wp_doing_cron() || PHP_SAPI === 'cli';
    }

    /** @return mixed */
    private static function onSite(int $site, callable $work)
    {
        if ($site === get_current_blog_id()) {
            return $work();
        }
        switch_to_blog($site);
        try {
            return $work();
        } finally {
            restore_current_blog();
        }
    }
}

/** The page under Settings. */
final class LedgerPage
{
    private const CAPABILITY = 'manage_options';

    private Client $client;
    private LedgerState $state;
    private LedgerAddress $address;
    private LedgerPackage $package;
    private bool $offersTrial;

    public function __construct(
        Client $client,
        LedgerState $state,
        LedgerAddress $address,
        LedgerPackage $package,
        bool $offersTrial
    ) {
        $this->client = $client;
        $this->state = $state;
        $this->address = $address;
        $this->package = $package;
        $this->offersTrial = $offersTrial;
    }

    public function register(): void
    {
        add_action('admin_menu', function (): void {
            $show = [$this->client, 'showSettings'];
            add_options_page($this->title(), esc_html($this->title()), self::CAPABILITY, $this->state->id, $show);
        });
        add_action('admin_post_' . $this->state->id, [$this->client, 'saveSettings']);
        add_action('admin_notices', function (): void {
            $isShown = in_array($GLOBALS['pagenow'] ?? '', ['index.php', "{$this->package->type}s.php"], true);
            $warning = $isShown && current_user_can(self::CAPABILITY) ? $this->addressWarning() : null;
            if ($warning !== null) {
                $link = sprintf('<a href="%s">%s</a>', esc_url($this->url()), esc_html($this->title()));
                printf('<div class="notice notice-warning"><p>%s: %s</p></div>', $link, esc_html($warning));
            }
        });
    }

    public function show(): void
    {
        [$id, $key] = [$this->state->id, $this->client->key()];
        $error = get_transient($id . '_error');
        delete_transient($id . '_error');
        printf('<div class="wrap"><h1>%s</h1>', esc_html($this->title()));
        if ($error instanceof WP_Error) {
            printf('<div class="notice notice-error"><p>%s</p></div>', $error->get_error_message());
        }
        printf('<p>%s</p>', esc_html($this->explanation()));
        $this->showUpdate();

        $this->openForm();
        printf(
            '<p><label>License key <input name="license_key" class="regular-text" autocomplete="off" placeholder="%s">'
            . '</label> <button class="button button-primary" name="do" value="activate">Activate</button></p>',
            esc_attr($key === '' ? '' : '…' . substr($key, -4))
        );
        $warning = $this->addressWarning();
        if ($warning !== null) {
            $button = '<button class="button" name="do" value="activate_copy">Activate this address</button>';
            printf('<p>%s %s</p>', esc_html($warning), $button);
        }
        echo '</form>';

        // A form of its own, since the Enter key presses a form's first button.
        $this->openForm();
        if ($key !== '') {
            $wantsCode = ['CONFIRMATION_REQUIRED', 'INVALID_CODE'];
            if ($error instanceof WP_Error && in_array($error->get_error_code(), $wantsCode, true)) {
                echo '<p><label>The code from the mail <input name="code" autocomplete="one-time-code"></label></p>';
            }
            echo '<p><button class="button" name="do" value="deactivate">Deactivate</button> ';
            echo '<button class="button" name="do" value="refresh">Check again</button></p>';
        } elseif ($this->offersTrial) {
            echo '<p><label>Email address (optional) <input type="email" name="email" class="regular-text"></label> ';
            echo '<button class="button" name="do" value="trial">Start a trial</button></p>';
        }
        echo '</form></div>';
    }

    public function save(): void
    {
        if (!current_user_can(self::CAPABILITY)) {
            wp_die('You may not change this license.', '', 403);
        }
        check_admin_referer($this->state->id);
        $field = static fn (string $name): string => is_string($_POST[$name] ?? null) ? wp_unslash($_POST[$name]) : '';
        $outcome = true;
        if ($field('do') === 'deactivate') {
            $outcome = $this->client->deactivate($field('code'));
        } elseif ($field('do') === 'refresh') {
            $this->client->refresh();
        } elseif ($field('do') === 'trial') {
            // A page that was left open must not replace a key that was entered since.
            $outcome = $this->offersTrial && $this->client->key() === ''
                ? $this->client->startTrial($field('email'))
                : new WP_Error('TRIAL_NOT_OFFERED', 'This site cannot start a trial.');
        } else {
            $key = trim($field('license_key')) === '' ? $this->client->key() : $field('license_key');
            $outcome = $this->client->activate($key, $field('do') === 'activate_copy');
        }
        if ($outcome instanceof WP_Error) {
            set_transient($this->state->id . '_error', $outcome, 60);
        }
        wp_safe_redirect($this->url());
        exit;
    }

    /** A network's screens offer no update of what the main site does not load, but this link works. */
    private function showUpdate(): void
    {
        [$type, $id] = [$this->package->type, $this->package->id];
        $offer = (array) (get_site_transient("update_{$type}s")->response[$id] ?? []);
        if (!empty($offer['package']) && current_user_can("update_{$type}s")) {
            $url = admin_url("update.php?action=upgrade-$type&$type=" . rawurlencode($id));
            $link = esc_url(wp_nonce_url($url, "upgrade-{$type}_$id"));
            printf('<p><a href="%s">Update to %s</a></p>', $link, esc_html($offer['new_version']));
        }
    }

    private function openForm(): void
    {
        printf('<form method="post" action="%s">', esc_url(admin_url('admin-post.php')));
        printf('<input type="hidden" name="action" value="%s">', esc_attr($this->state->id));
        printf('<input type="hidden" name="_wpnonce" value="%s">', esc_attr(wp_create_nonce($this->state->id)));
    }

    private function explanation(): string
    {
        $standing = $this->client->standing();
        $expiry = $this->state->get('expires_at');
        $until = $expiry ? ' until ' . substr($expiry, 0, 10) : '';
        // A trial's key is shown, since its buyer has seen it nowhere else.
        $isTrial = $this->state->get('is_trial') === true;
        $key = " Its key is {$this->client->key()}.";
        return [
            'none' => 'Enter your license key to get updates.',
            'active' => $isTrial ? "The trial is active$until.$key" : "The license is active$until.",
            'not_activated' => LedgerServer::REFUSALS['NOT_ACTIVATED'],
            'expired' => $isTrial ? "The trial has ended.$key" : LedgerServer::REFUSALS['LICENSE_EXPIRED'],
            'suspended' => LedgerServer::REFUSALS['LICENSE_SUSPENDED'],
            'cancelled' => LedgerServer::REFUSALS['LICENSE_CANCELLED'],
            'unknown_key' => 'This key is no longer valid. Enter your current one.',
            'unconfirmed' => 'The license server could not be reached for two weeks.',
        ][$standing];
    }

    private function addressWarning(): ?string
    {
        if ($this->client->standing() === 'none' || !$this->address->isAwayFromSeat()) {
            return null;
        }
        [$there, $here] = [$this->address->ofSeat(), LedgerAddress::current()];
        return $this->address->ownsSeat()
            ? "$here uses the seat of $there. If it is a copy and not another name for that site, it needs its own."
            : "The seat was taken for $there, so $here needs its own.";
    }

    private function title(): string
    {
        return $this->package->title . ' license';
    }

    private function url(): string
    {
        return admin_url('options-general.php?page=' . $this->state->id);
    }
}
