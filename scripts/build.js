/** Compiles `src` to `dist` in a fraction of a second, without checking types. The tests start real processes from it. */
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const { outputFiles } = await build({
  absWorkingDir: fileURLToPath(new URL('..', import.meta.url)),
  entryPoints: ['src/**/*.ts'],
  outdir: 'dist',
  target: 'node20',
  sourcemap: true,
  sourcesContent: false,
  write: false,
});
// Another test run may be starting a process from `dist`, and must never find half a file.
for (const { path, text } of outputFiles) {
  if (existsSync(path) && readFileSync(path, 'utf8') === text) continue;
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(`${path}.${process.pid}`, text);
  renameSync(`${path}.${process.pid}`, path);
}
