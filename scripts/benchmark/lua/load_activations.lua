-- Activates one site on each key, and the rest on random keys, so that a key's events lie scattered through the
-- log as they do after years of use. Arguments: how many, a file of license keys, and perhaps the size of
-- the ranges of keys that take their turns.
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
  local count, range = tonumber(args[1]), math.min(tonumber(args[3]) or #keys, #keys)
  local per_range = math.ceil(count * range / #keys)
  local function activation(site)
    local first = math.floor((site - 1) / per_range) * range
    local nth, size = (site - 1) % per_range + 1, math.min(range, #keys - first)
    local key = keys[first + (nth <= size and nth or math.random(size))]
    return wrk.format("POST", "/api/v1/products/activations", headers, BODY:format(key, site))
  end
  quota.send(count, activation, function() end)
end
