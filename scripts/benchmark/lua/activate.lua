-- Activates a site that was never seen before, on a random key.
local common = require("common")

local BODY = '{"license_key": "%s", "instance_identifier": "https://%s-%d.example.com",'
  .. ' "metadata": {"plugin_version": "1.2.3"}}'
local headers = { ["Content-Type"] = "application/json" }
local keys, thread_name
local site_count = 0

function init(args)
  keys, thread_name = common.start(args)
end

function request()
  site_count = site_count + 1
  local body = BODY:format(keys[math.random(#keys)], thread_name, site_count)
  return wrk.format("POST", "/api/v1/products/activations", headers, body)
end
