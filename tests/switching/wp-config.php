<?php

require __DIR__ . '/test-config.php';

defined('DB_NAME') || define('DB_NAME', 'wordpress');
define('DB_USER', 'root');
define('DB_PASSWORD', '');
define('DB_HOST', 'localhost:' . dirname(__DIR__) . '/mariadb.sock');
define('FS_METHOD', 'direct');
define('DISABLE_WP_CRON', true);
define('WP_DEBUG', true);
define('WP_DEBUG_DISPLAY', null);
define('WP_HTTP_BLOCK_EXTERNAL', true);
define('WP_ACCESSIBLE_HOSTS', '127.0.0.1');
$table_prefix = 'wp_';

// The constant still lets a site call itself, so this answers for every host but loopback.
$GLOBALS['wp_filter']['pre_http_request'][0][] = [
    'accepted_args' => 3,
    'function' => fn ($answer, $request, $url) => parse_url($url, PHP_URL_HOST) === '127.0.0.1'
        ? $answer
        : ['headers' => [], 'body' => '', 'response' => ['code' => 503, 'message' => 'Blocked'], 'cookies' => []],
];
$GLOBALS['wp_filter']['pre_wp_mail'][0][] = ['accepted_args' => 0, 'function' => fn () => true];
// Downloads are otherwise kept from loopback, and from unusual ports.
$GLOBALS['wp_filter']['http_request_args'][0][] = [
    'accepted_args' => 1,
    'function' => fn ($request) => ['reject_unsafe_urls' => false] + $request,
];

require_once ABSPATH . 'wp-settings.php';
