<?php

/**
 * Plugin Name: License Ledger relay for Easy Digital Downloads
 * Description: Passes the license requests of installed plugins and themes on to license-ledger.
 * Requires PHP: 7.4
 *
 * Copy this file to wp-content/mu-plugins/ in the store, and name your brand's address in wp-config.php:
 *
 *     define('LICENSE_LEDGER_EDD_URL', 'https://licenses.example.com/edd/acme');
 *
 * It answers while it is loaded. That is before EDD runs, and before WordPress adds backslashes to $_GET and $_POST.
 */

defined('ABSPATH') || exit;

(new class () {
    private const ACTIONS = ['activate_license', 'check_license', 'deactivate_license', 'get_version'];
    /** EDD's clients wait for 15 seconds. */
    private const TIMEOUT_SECONDS = 10;
    private const ANSWER_BYTES_MAX = 16 << 20;

    public function run(): void
    {
        // As in EDD, the fields that come with the action take precedence.
        $fields = isset($_GET['edd_action']) ? $_GET + $_POST : $_POST + $_GET;
        $action = is_string($fields['edd_action'] ?? null) ? strtolower(trim($fields['edd_action'])) : '';
        $download = $this->oldDownload($action, $fields);
        if ($download === null && !in_array($action, self::ACTIONS, true)) {
            return;
        }
        if (!defined('LICENSE_LEDGER_EDD_URL')) {
            error_log('edd-relay.php: LICENSE_LEDGER_EDD_URL is not defined, so the store answers license requests');
            return;
        }
        nocache_headers();
        if ($download === null) {
            $this->send(200, 'application/json', $this->ask($fields));
        } else {
            $this->redirectToPackage($download);
        }
    }

    /**
     * The arguments of get_version for a download link that EDD made, or null for any other request. Sites keep such
     * links for hours after the switch. A link holds its license key, so its signature adds nothing.
     *
     * @param array<string, mixed> $fields
     * @return array<string, mixed>|null
     */
    private function oldDownload(string $action, array $fields): ?array
    {
        if ($action === 'package_download') {
            return ['item_id' => $fields['id'] ?? ''] + array_intersect_key($fields, ['license' => 0, 'beta' => 0]);
        }
        if (!preg_match('~^[^?]*/edd-sl/package_download/([^?]+)~i', $_SERVER['REQUEST_URI'] ?? '', $match)) {
            return null;
        }
        $parts = explode(':', (string) base64_decode(rawurldecode(rtrim($match[1], '/'))));
        [, $license, $item, , $url, $beta] = array_pad($parts, 6, '');
        $url = rawurlencode(strtr($url, '@', ':'));
        return ['license' => rawurlencode($license), 'item_id' => $item, 'url' => $url, 'beta' => $beta];
    }

    /** @param array<string, mixed> $arguments */
    private function redirectToPackage(array $arguments): void
    {
        $version = json_decode($this->ask(['edd_action' => 'get_version'] + $arguments), true);
        if (empty($version['package'])) {
            $this->send(401, 'text/plain', $version['msg'] ?? 'This download link is not valid.');
        }
        header('Location: ' . $version['package']);
        $this->send(302, 'text/plain', '');
    }

    /**
     * The ledger's JSON. Anything else ends the request as an outage, which no client takes for an invalid license.
     *
     * @param array<string, mixed> $fields
     */
    private function ask(array $fields): string
    {
        $callers = array_filter([$_SERVER['HTTP_X_FORWARDED_FOR'] ?? '', $_SERVER['REMOTE_ADDR'] ?? '']);
        $answer = wp_remote_post(LICENSE_LEDGER_EDD_URL, [
            'body' => $fields,
            'timeout' => self::TIMEOUT_SECONDS,
            'redirection' => 0,
            'limit_response_size' => self::ANSWER_BYTES_MAX,
            // A request without `url` names its site here, and WordPress's default would name the store.
            'user-agent' => ($_SERVER['HTTP_USER_AGENT'] ?? '') ?: 'edd-relay',
            'headers' => ['X-Forwarded-For' => implode(', ', $callers)],
        ]);
        [$status, $body] = [wp_remote_retrieve_response_code($answer), wp_remote_retrieve_body($answer)];
        if ($status !== 200 || !is_array(json_decode($body, true))) {
            $cause = is_wp_error($answer) ? $answer->get_error_message() : "status $status: " . substr($body, 0, 200);
            error_log("edd-relay.php: the license server gave no answer: $cause");
            header('Retry-After: ' . ((int) wp_remote_retrieve_header($answer, 'retry-after') ?: 60));
            $status = $status === 429 ? 429 : 503;
            $this->send($status, 'application/json', '{"msg":"The license server did not answer."}');
        }
        return $body;
    }

    /** Ends the request. */
    private function send(int $status, string $type, string $body): void
    {
        http_response_code($status);
        header("Content-Type: $type; charset=utf-8");
        header('X-Content-Type-Options: nosniff');
        exit($body);
    }
})->run();
