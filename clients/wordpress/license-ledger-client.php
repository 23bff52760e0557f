<?php

/**
 * Licensing and updates for a WordPress plugin, from a license-ledger server.
 *
 * Copy this file into the plugin, and give it a namespace of the plugin's own, so that two plugins can ship different
 * versions of it. Needs PHP 7.4 and WordPress 5.8.
 *
 * SPDX-License-Identifier: Apache-2.0
 */

declare(strict_types=1);

namespace LicenseLedger;

use stdClass;
use WP_Error;

final class Client
{
    private const CHECK_EVERY_SECONDS = 12 * 3600;
    private const RETRY_AFTER_SECONDS = 900;
    /** How long the last known status is used while the server cannot be reached. */
    private const OUTAGE_SECONDS_MAX = 14 * 86400;
    private const TIMEOUT_SECONDS = 8;
    private const ANSWER_BYTES_MAX = 1 << 20;
    private const CAPABILITY = 'manage_options';
    /** Messages for site owners, since the server's own are written for developers. */
    private const REFUSALS = [
        'LICENSE_NOT_FOUND' => 'This key is not known for this plugin. Check it for typing errors.',
        'LICENSE_EXPIRED' => 'The license has expired.',
        'LICENSE_SUSPENDED' => 'The license is suspended.',
        'LICENSE_CANCELLED' => 'The license is cancelled.',
        'SEAT_LIMIT_REACHED' => 'The license is in use on as many sites as it allows. Deactivate one of them first.',
    ];

    private string $server;
    private string $product;
    private string $name;
    /** The plugin's name in WordPress: `folder/file.php`. */
    private string $plugin;
    private ?string $apiKey;

    /**
     * @param string  $server     Such as `https://licenses.example.com`.
     * @param string  $product    The product's slug there.
     * @param string  $name       For the settings page.
     * @param string  $pluginFile `__FILE__` of the plugin's main file.
     * @param ?string $apiKey     Of scope `product`, if the product requires one.
     */
    public function __construct(
        string $server,
        string $product,
        string $name,
        string $pluginFile,
        ?string $apiKey = null
    ) {
        $this->server = rtrim($server, '/');
        $this->product = $product;
        $this->name = $name;
        $this->plugin = plugin_basename($pluginFile);
        $this->apiKey = $apiKey;
    }

    /** Adds the page under Settings, and joins WordPress's updater. */
    public function register(): self
    {
        add_action('admin_menu', function (): void {
            $title = $this->name . ' license';
            add_options_page($title, esc_html($title), self::CAPABILITY, $this->id(), [$this, 'showSettings']);
        });
        add_action('admin_post_' . $this->id(), [$this, 'saveSettings']);
        // "Check again" under Dashboard, Updates.
        add_action('load-update-core.php', function (): void {
            if (isset($_GET['force-check']) && $this->key() !== '') {
                $this->refresh();
            }
        }, 0);
        add_filter('site_transient_update_plugins', [$this, 'offerUpdate']);
        add_filter('plugins_api', [$this, 'describeUpdate'], 10, 3);
        add_filter('upgrader_pre_download', [$this, 'download'], 10, 4);
        return $this;
    }

    /** @return true|WP_Error */
    public function activate(string $key)
    {
        if (trim($key) === '') {
            return new WP_Error('INVALID_REQUEST', 'Enter your license key.');
        }
        $answer = $this->call('POST', '/products/activations', $this->about(trim($key)));
        if ($answer instanceof WP_Error) {
            return $answer;
        }
        $earlier = $this->key();
        if ($earlier !== '' && $earlier !== $answer['license_key']) {
            // If this fails, the customer can still free the old key's seat in the portal.
            $this->call('POST', '/products/deactivations', $this->about($earlier));
        }
        $this->store(['key' => $answer['license_key'], 'standing' => 'active', 'confirmed_at' => time()]);
        $this->refresh();
        return true;
    }

    /**
     * @param string $code The code that was mailed after the error `CONFIRMATION_REQUIRED`.
     * @return true|WP_Error
     */
    public function deactivate(string $code = '')
    {
        $answer = $this->call('POST', '/products/deactivations', $this->about($this->key()) + ['code' => $code]);
        $isGone = ['LICENSE_NOT_FOUND', 'ACTIVATION_NOT_FOUND'];
        if ($answer instanceof WP_Error && !in_array($answer->get_error_code(), $isGone, true)) {
            return $answer;
        }
        $this->store([]);
        return true;
    }

    /** Asks the server twice a day at most. */
    public function isValid(): bool
    {
        return $this->standing() === 'active';
    }

    public function has(string $feature): bool
    {
        return $this->isValid() && in_array($feature, $this->stored()['features'] ?? [], true);
    }

    /** `none`, `active`, `not_activated`, `expired`, `suspended`, `cancelled`, `unknown_key` or `unconfirmed`. */
    public function standing(): string
    {
        if ($this->key() === '') {
            return 'none';
        }
        if ($this->isDue()) {
            $this->refresh();
        }
        $stored = $this->stored();
        $isStale = time() - $stored['confirmed_at'] > self::OUTAGE_SECONDS_MAX;
        return $stored['standing'] === 'active' && $isStale ? 'unconfirmed' : $stored['standing'];
    }

    /** Asks for the status and the newest release now. If the server fails, the stored status stays. */
    public function refresh(): void
    {
        $key = $this->key();
        // Store the next due time first, so that during an outage not every page load waits for the server.
        $stored = ['due_at' => time() + self::RETRY_AFTER_SECONDS, 'site' => self::site()] + $this->stored();
        $this->store($stored);
        $query = http_build_query(['product_slug' => $this->product, 'instance_identifier' => self::site()], '', '&');
        $status = $this->call('GET', '/licenses/' . rawurlencode($key) . '/status?' . $query);
        if ($status instanceof WP_Error) {
            if ($status->get_error_code() === 'LICENSE_NOT_FOUND') {
                $this->store(['standing' => 'unknown_key', 'release' => null] + $this->confirmed() + $stored);
            }
            return;
        }
        $license = $status['licenses'][0] ?? null;
        if (!is_array($license)) {
            return;
        }
        $update = $this->call('POST', '/products/updates', $this->about($key));
        $news = ['standing' => self::standingOf($license), 'features' => $license['features']];
        $release = $update instanceof WP_Error ? [] : ['release' => $update['release']];
        $this->store($news + $release + ['expires_at' => $license['expires_at']] + $this->confirmed() + $stored);
    }

    /**
     * @param mixed $updates
     * @return mixed
     */
    public function offerUpdate($updates)
    {
        if (!$updates instanceof stdClass) {
            return $updates;
        }
        // A plugin with the same folder name at wordpress.org must not replace this one.
        unset($updates->response[$this->plugin]);
        $mayAsk = is_admin() || wp_doing_cron() || PHP_SAPI === 'cli';
        $isValid = $mayAsk ? $this->isValid() : ($this->stored()['standing'] ?? '') === 'active';
        $release = $this->stored()['release'] ?? null;
        if ($release === null) {
            return $updates;
        }
        $offer = (object) [
            'id' => $this->plugin,
            'slug' => dirname($this->plugin),
            'plugin' => $this->plugin,
            'new_version' => $release['version'],
            'url' => '',
            // Without a package, WordPress shows the update but says that it cannot be installed. This URL is a
            // placeholder: download() fetches the real link when it is needed, so that it is never stale.
            'package' => $isValid ? $this->server . '/api/v1/products/updates' : '',
            'requires' => $release['requires'],
            'requires_php' => $release['requires_php'],
            'tested' => $release['tested'],
        ];
        $installed = get_file_data(WP_PLUGIN_DIR . '/' . $this->plugin, ['version' => 'Version'])['version'];
        $list = version_compare($release['version'], $installed, '>') ? 'response' : 'no_update';
        $updates->$list = [$this->plugin => $offer] + ($updates->$list ?? []);
        return $updates;
    }

    /**
     * @param mixed $description
     * @return mixed
     */
    public function describeUpdate($description, string $action, object $request)
    {
        $release = $this->stored()['release'] ?? null;
        if ($action !== 'plugin_information' || ($request->slug ?? '') !== dirname($this->plugin) || !$release) {
            return $description;
        }
        $asHtml = static fn (string $text): string => nl2br(esc_html($text));
        $sections = ['description' => $release['description'], 'changelog' => $release['changelog']];
        return (object) [
            'name' => esc_html($this->name),
            'slug' => dirname($this->plugin),
            'version' => $release['version'],
            'requires' => $release['requires'],
            'requires_php' => $release['requires_php'],
            'tested' => $release['tested'],
            'sections' => array_map($asHtml, $sections),
        ];
    }

    /**
     * @param mixed $file
     * @param mixed $package
     * @param mixed $upgrader
     * @param array<string, mixed> $target
     * @return mixed The path of the zip, an error, or `$file` for other plugins.
     */
    public function download($file, $package, $upgrader, array $target = [])
    {
        if ($file !== false || ($target['plugin'] ?? '') !== $this->plugin) {
            return $file;
        }
        $update = $this->call('POST', '/products/updates', $this->about($this->key()));
        if ($update instanceof WP_Error) {
            return $update;
        }
        if (!is_string($update['download_url'] ?? null)) {
            $this->refresh();
            return new WP_Error($update['refusal'] ?? 'NO_RELEASE', esc_html('No update: ' . $this->explanation()));
        }
        $zip = download_url($update['download_url']);
        if (is_string($zip) && hash_file('sha256', $zip) !== $update['release']['sha256']) {
            wp_delete_file($zip);
            return new WP_Error('DAMAGED', 'The download was damaged. Try again.');
        }
        return $zip;
    }

    public function showSettings(): void
    {
        $error = get_transient($this->id() . '_error');
        delete_transient($this->id() . '_error');
        printf('<div class="wrap"><h1>%s</h1>', esc_html($this->name . ' license'));
        if ($error instanceof WP_Error) {
            printf('<div class="notice notice-error"><p>%s</p></div>', $error->get_error_message());
        }
        printf('<p>%s</p>', esc_html($this->explanation()));
        printf('<form method="post" action="%s">', esc_url(admin_url('admin-post.php')));
        printf('<input type="hidden" name="action" value="%s">', esc_attr($this->id()));
        wp_nonce_field($this->id());
        printf(
            '<p><label>License key <input name="license_key" class="regular-text" autocomplete="off" placeholder="%s">'
            . '</label> <button class="button button-primary" name="do" value="activate">Activate</button></p>',
            esc_attr($this->key() === '' ? '' : '…' . substr($this->key(), -4))
        );
        if ($this->key() !== '') {
            $wantsCode = ['CONFIRMATION_REQUIRED', 'INVALID_CODE'];
            if ($error instanceof WP_Error && in_array($error->get_error_code(), $wantsCode, true)) {
                echo '<p><label>The code from the mail <input name="code" autocomplete="one-time-code"></label></p>';
            }
            echo '<p><button class="button" name="do" value="refresh">Check again</button> ';
            echo '<button class="button" name="do" value="deactivate">Deactivate</button></p>';
        }
        echo '</form></div>';
    }

    public function saveSettings(): void
    {
        if (!current_user_can(self::CAPABILITY)) {
            wp_die('You may not change this license.', '', 403);
        }
        check_admin_referer($this->id());
        $field = static fn (string $name): string => is_string($_POST[$name] ?? null) ? wp_unslash($_POST[$name]) : '';
        $outcome = true;
        if ($field('do') === 'deactivate') {
            $outcome = $this->deactivate($field('code'));
        } elseif ($field('do') === 'refresh') {
            $this->refresh();
        } else {
            $outcome = $this->activate(trim($field('license_key')) === '' ? $this->key() : $field('license_key'));
        }
        if ($outcome instanceof WP_Error) {
            set_transient($this->id() . '_error', $outcome, 60);
        }
        wp_safe_redirect(admin_url('options-general.php?page=' . $this->id()));
        exit;
    }

    private function explanation(): string
    {
        $standing = $this->standing();
        $expiry = $this->stored()['expires_at'] ?? null;
        return [
            'none' => 'Enter your license key to get updates.',
            'active' => 'The license is active' . ($expiry ? ' until ' . substr($expiry, 0, 10) : '') . '.',
            'not_activated' => 'This site holds no seat. Activate it again.',
            'expired' => self::REFUSALS['LICENSE_EXPIRED'],
            'suspended' => self::REFUSALS['LICENSE_SUSPENDED'],
            'cancelled' => self::REFUSALS['LICENSE_CANCELLED'],
            'unknown_key' => 'This key is no longer valid. Enter your current one.',
            'unconfirmed' => 'The license server could not be reached for two weeks.',
        ][$standing];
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

    /** A check is also due when the address has changed, since a copied database is another site. */
    private function isDue(): bool
    {
        $stored = $this->stored();
        return time() >= ($stored['due_at'] ?? 0) || ($stored['site'] ?? '') !== self::site();
    }

    /** @return array<string, int> */
    private function confirmed(): array
    {
        return ['confirmed_at' => time(), 'due_at' => time() + self::CHECK_EVERY_SECONDS];
    }

    /** @return array<string, string> */
    private function about(string $key): array
    {
        return ['license_key' => $key, 'instance_identifier' => self::site(), 'product_slug' => $this->product];
    }

    /**
     * @param ?array<string, string> $body
     * @return array<string, mixed>|WP_Error An error's message is safe as HTML, as WordPress expects.
     */
    private function call(string $method, string $path, ?array $body = null)
    {
        $response = wp_remote_request($this->server . '/api/v1' . $path, [
            'method' => $method,
            'timeout' => self::TIMEOUT_SECONDS,
            'redirection' => 0,
            'limit_response_size' => self::ANSWER_BYTES_MAX,
            'headers' => array_filter(['Content-Type' => 'application/json', 'X-API-Key' => $this->apiKey]),
            'body' => $body === null ? null : wp_json_encode($body),
        ]);
        $answer = json_decode(wp_remote_retrieve_body($response), true);
        if (is_array($answer) && in_array(wp_remote_retrieve_response_code($response), [200, 201], true)) {
            return $answer;
        }
        $error = is_array($answer) ? $answer['error'] ?? null : null;
        if (is_array($error) && is_string($error['code'] ?? null) && is_string($error['message'] ?? null)) {
            return new WP_Error($error['code'], self::REFUSALS[$error['code']] ?? esc_html($error['message']));
        }
        return new WP_Error('UNAVAILABLE', 'The license server could not be reached. Try again later.');
    }

    /** The site's address. Unlike `home_url()`, it does not vary with a request's scheme or language. */
    private static function site(): string
    {
        return (string) get_option('home');
    }

    private function id(): string
    {
        return 'license_ledger_' . $this->product;
    }

    private function key(): string
    {
        return $this->stored()['key'] ?? '';
    }

    /** @return array<string, mixed> */
    private function stored(): array
    {
        $stored = get_option($this->id());
        return is_array($stored) ? $stored : [];
    }

    /** @param array<string, mixed> $state */
    private function store(array $state): void
    {
        update_option($this->id(), $state, false);
    }
}
