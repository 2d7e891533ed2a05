/** Module hooks with which Node runs the TypeScript source. `register.js` installs them. */
import { existsSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { transform } from 'esbuild';

const tsconfigRaw = readFileSync(new URL('../../tsconfig.json', import.meta.url), 'utf8');

/** An import names a TypeScript file by the `.js` file that it compiles to. */
export function resolve(specifier, context, nextResolve) {
  if (/^(\.|\/|file:).*\.js$/.test(specifier) && !context.parentURL?.includes('/node_modules/')) {
    const source = new URL(specifier.replace(/\.js$/, '.ts'), context.parentURL ?? 'file:///');
    if (existsSync(source)) return { url: source.href, format: 'module', shortCircuit: true };
  }
  return nextResolve(specifier, context);
}

export async function load(url, context, nextLoad) {
  if (!url.endsWith('.ts')) return nextLoad(url, context);
  const { source } = await nextLoad(url, { ...context, format: 'module' });
  const options = { loader: 'ts', target: 'node20', tsconfigRaw, sourcemap: 'inline', sourcesContent: false };
  const { code } = await transform(String(source), { ...options, sourcefile: fileURLToPath(url) });
  return { format: 'module', source: code };
}
