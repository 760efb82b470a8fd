// The Images view and the Volumes view.

import { get } from "./api.js";
import { h } from "./dom.js";
import { ago, imageName, owner, size } from "./format.js";
import { badge, curl, empty, loading, table } from "./parts.js";

/** @type {Inventory | null} */
let inventory = null;

async function load() {
  inventory = await get("inventory");
}

/** @type {View} */
export const images = {
  name: "images",
  title: "Images",
  icon: "M12 3l9 5-9 5-9-5zM3 12l9 5 9-5M3 16l9 5 9-5",
  load,

  draw(activity) {
    if (!inventory) return loading();
    if (!inventory.images.length) {
      return empty(
        images,
        "No images",
        "A job pulls its image the first time it is needed. To have one ready:",
        curl("images", { image: "python:3.13" }),
      );
    }
    return table(
      "Images",
      ["Name", "Digest", "#Size", "Last used", "State"],
      inventory.images.map((image) => [
        image.names.length
          ? image.names.map((name) => h("div.name", {}, imageName(name)))
          : h("span.muted", {}, "No name"),
        h("code", { title: image.digest }, imageName(image.digest)),
        size(image.size_bytes),
        ago(image.last_used_unix, activity),
        [badge(image.in_use ? "in use" : "cached"), " ", image.pinned && badge("pinned")],
      ]),
    );
  },
};

/** @type {View} */
export const volumes = {
  name: "volumes",
  title: "Volumes",
  icon: "M4 6a8 3 0 1 0 16 0A8 3 0 1 0 4 6v12a8 3 0 0 0 16 0V6M4 12a8 3 0 0 0 16 0",
  load,

  draw(activity) {
    if (!inventory) return loading();
    if (!inventory.volumes.length) {
      const advice =
        "A volume keeps a job’s files, encrypted, after the job has ended. Make one, and name it in `volume_attachments`:";
      return empty(volumes, "No volumes", advice, curl("volumes", { name: "notes" }));
    }
    return table(
      "Volumes",
      ["Name", "Agent", "Id", "#Stores", "#Can lose", "Created"],
      inventory.volumes.map((volume) => [
        h("div.name", {}, volume.name),
        owner(volume.agent),
        h("code", { title: volume.id }, volume.id.slice(0, 12)),
        String(volume.data_shards + volume.parity_shards),
        String(volume.parity_shards),
        ago(volume.created_unix, activity),
      ]),
    );
  },
};
