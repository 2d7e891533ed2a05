/** Writes the dashboards into config/grafana, or into the directory that is given. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { cluster } from './cluster.js';
import { detail } from './detail.js';

const directory = process.argv[2] ?? fileURLToPath(new URL('../../config/grafana/dashboards', import.meta.url));
for (const dashboard of [cluster, detail])
  writeFileSync(join(directory, `${dashboard.uid}.json`), `${JSON.stringify(dashboard, null, 2)}\n`);
