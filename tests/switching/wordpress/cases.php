<?php

/** Runs cases of `clients/cases/cases.json` in WordPress, whose HTTP filter stands in for the server. */

declare(strict_types=1);

use LicenseLedger\Client;

/** What the cases expect of a device alone. */
const NOT_FOR_SITES = ['platform', 'arch', 'format', 'file_name', 'signature', 'value', 'outcome'];

/** @return string[] The failures. */
function run_case(string $name): array
{
    $file = json_decode(file_get_contents(__DIR__ . '/cases.json'), true);
    $case = array_column($file['cases'], null, 'name')[$name] ?? throw new Exception("No case is named $name");
    $failures = [];
    foreach ($case['each'] ?? [[]] as $values) {
        $names = array_map(fn (string $name): string => "\"\$$name\"", array_keys($values));
        $steps = str_replace($names, array_map('json_encode', $values), json_encode($case['steps']));
        $settings = ($case['settings'] ?? []) + $file['settings'];
        delete_option('license_ledger_editor');
        if (isset($case['activated_at'])) {
            $seat = ['status' => 201, 'json' => ['id' => '5ea7', 'license_key' => $file['key']]];
            run_step(['call' => 'activate', 'key' => $file['key'], 'replies' => [$seat]], $settings);
        }
        foreach (json_decode($steps, true) as $step) {
            [$result, $sent] = run_step($step + ['key' => $file['key']], $settings);
            $expected = is_string($step['expect']) ? ['outcome' => $step['expect']] : $step['expect'];
            $isMet = $result['outcome'] === ($expected['outcome'] ?? 'done')
                && ($result['value'] ?? null) === ($expected['value'] ?? null)
                && includes($result, $expected) && includes($sent, $step['sends'] ?? []);
            if (!$isMet) {
                $failures[] = json_encode(compact('step', 'result', 'sent'));
            }
        }
    }
    return $failures;
}

/**
 * @param array<string, mixed> $step
 * @param array<string, mixed> $settings
 * @return array{array<string, mixed>, array<array<string, mixed>>} The result and the requests.
 */
function run_step(array $step, array $settings): array
{
    [$replies, $sent] = [$step['replies'] ?? [], []];
    $server = function (mixed $_, array $request, string $url) use (&$replies, &$sent): array|WP_Error {
        $sent[] = ['path' => explode('/api/v1', $url)[1], 'body' => json_decode($request['body'] ?? 'null', true)];
        $reply = array_shift($replies);
        if ($reply === null) {
            return new WP_Error('http_request_failed');
        }
        $json = $reply['json'] ?? ['license_token' => $reply['answer'] ?? null];
        $json = isset($reply['refusal']) ? ['error' => ['code' => $reply['refusal'], 'message' => 'No']] : $json;
        $body = str_repeat($reply['text'] ?? json_encode($json), $reply['repeat'] ?? 1);
        return ['headers' => [], 'body' => $body, 'response' => ['code' => $reply['status'] ?? 200]];
    };
    add_filter('pre_http_request', $server, 10, 3);
    $options = ['channel' => $step['channel'] ?? null] + $settings;
    $plugin = WP_PLUGIN_DIR . '/editor.php';
    wp_mkdir_p(WP_PLUGIN_DIR);
    file_put_contents($plugin, '<?php // Version: ' . ($settings['version'] ?? ''));
    $client = new Client('http://127.0.0.1', $settings['product'], 'Editor', $plugin, null, $options);
    $result = match ($step['call'] ?? 'check') {
        'activate' => $client->activate($step['key']),
        'deactivate' => $client->deactivate($step['code'] ?? ''),
        'start_trial' => $client->startTrial($step['email'] ?? ''),
        'heartbeat' => $client->heartbeat(),
        'check_for_update' => $client->checkForUpdate(),
        'check' => $client->refresh() ?? ['outcome' => $client->isValid() ? 'offline' : 'UNREACHABLE'],
    };
    remove_filter('pre_http_request', $server);
    if ($result instanceof WP_Error) {
        $code = $result->get_error_code();
        return [['outcome' => in_array($code, ['UNAVAILABLE', 'RATE_LIMITED'], true) ? 'UNREACHABLE' : $code], $sent];
    }
    $value = ($step['call'] ?? '') === 'start_trial' ? $client->key() : null;
    return [(is_array($result) ? $result : []) + ['outcome' => 'done', 'value' => $value], $sent];
}

function includes(mixed $actual, mixed $expected): bool
{
    if (!is_array($expected)) {
        return $actual === $expected;
    }
    foreach (array_diff_key($expected, array_flip(NOT_FOR_SITES)) as $name => $value) {
        if (!includes($actual[$name] ?? null, $value)) {
            return false;
        }
    }
    return is_array($actual);
}
