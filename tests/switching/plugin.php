<?php

/**
 * Plugin Name: Editor
 * Version: {version}
 */

require_once __DIR__ . '/license-ledger-client.php';

$GLOBALS['editor'] = new LicenseLedger\Client('{server}', 'editor', 'Editor', __FILE__, null, $options ?? []);
$GLOBALS['editor']->register();
