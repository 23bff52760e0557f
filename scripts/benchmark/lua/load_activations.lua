-- Activates one site on each key, and the rest on random keys, so that a key's events lie scattered through the
-- log as they do after years of use. Arguments: how many, and a file of license keys.
local quota = require("quota")

local BODY = '{"license_key": "%s", "instance_identifier": "https://%d.example.com",'
  .. ' "metadata": {"plugin_version": "1.2.3"}}'
local headers = { ["Content-Type"] = "application/json" }

function init(args)
  math.randomseed(1)
  local keys = {}
  for key in io.lines(args[2]) do
    keys[#keys + 1] = key
  end
  local function activation(site)
    local key = keys[site] or keys[math.random(#keys)]
    return wrk.format("POST", "/api/v1/products/activations", headers, BODY:format(key, site))
  end
  quota.send(tonumber(args[1]), activation, function() end)
end
