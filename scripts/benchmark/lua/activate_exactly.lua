-- Activates new sites on random keys. Arguments: how many, a file of license keys, and a number that no
-- other run on this ledger has used.
local quota = require("quota")

local BODY = '{"license_key": "%s", "instance_identifier": "https://%s-%d.example.com",'
  .. ' "metadata": {"plugin_version": "1.2.3"}}'
local headers = { ["Content-Type"] = "application/json" }

function init(args)
  math.randomseed(tonumber(args[3]))
  local keys = {}
  for key in io.lines(args[2]) do
    keys[#keys + 1] = key
  end
  local function activation(site)
    local body = BODY:format(keys[math.random(#keys)], args[3], site)
    return wrk.format("POST", "/api/v1/products/activations", headers, body)
  end
  quota.send(tonumber(args[1]), activation, function() end)
end
