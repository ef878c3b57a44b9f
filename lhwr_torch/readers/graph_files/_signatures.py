"""Graph formats by their signatures, so that none passes for an edge list."""

import re
from pathlib import Path
from typing import NamedTuple

from ..tables._refused_formats import MATLAB, NUMPY, PICKLE, R_DATA

_HEAD = 1 << 16  # comments may push a signature this far into a file
_MARKS = (b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff")
_COMMENTS = re.compile(r"(?:\s|[#%][^\n]*+|//[^\n]*+|/\*.*?\*/|```\w*)*+", re.DOTALL)
_SAVE = "Save the graph as an edge list with the columns source and target, or as GraphML."


class _Format(NamedTuple):
    name: str
    signature: str | None  # how the file starts, with or without its comments, in any case
    reader: str | None = None  # what opens it in Python
    suffixes: tuple[str, ...] = ()  # for formats that their content does not give away


_TREES = (
    _Format("a Nexus file", r"#nexus\b"),
    _Format("a Newick tree", r"(\[[^\]]*\]\s*)*\(\s*(\(|[^()\n]*[,:]\s*\(|[^;]*\)[^;(),\n]*;\s*(\Z|[(\[]))"),
)
_TEXT = (
    _Format("a GEXF file", r"<.*<gexf|<gexf", "networkx.read_gexf"),
    _Format("an XGMML file", r"<.*xgmml"),
    _Format("a GXL file", r"<.*<gxl|<gxl"),
    _Format("a phyloXML or NeXML tree", r"(<.*)?<(phyloxml|(nex:)?nexml)"),
    _Format("an RDF or OWL file", r"(<.*)?<(rdf:RDF|Ontology)|@prefix\s|@base\s|(<\w+:[^>\s]+>\s+){2}[^\n]+\.\s*\n"),
    _Format("an XML file other than GraphML", r"<\?xml\s"),
    _Format("a GML file", r"((creator|version)\s[^\n]*\s+)*graph\s*\[", "networkx.read_gml"),
    _Format("a Pajek file", r"\*(network|vertices)\s", "networkx.read_pajek"),
    _Format("a DOT file", r"(strict\s+)?(di)?graph(\s+(\w+|\"[^\"]*\"))?\s*\{", "networkx.nx_pydot.read_dot"),
    _Format("a Mermaid diagram", r"(graph|flowchart) (TD|TB|BT|LR|RL);?\s*\n[^\n]*--"),
    _Format(
        "a JSON file", r"\{\s*[\"'][^\n]*?[\"']\s*:|\[\s*[{\[]|\[[^\n\]]+,[^\n\]]+\],?\n", "networkx.node_link_graph"
    ),
    _Format("a list of Python tuples", r"\[\s*\(|\([^()\n]+,[^()\n]+\),?\n", "ast.literal_eval"),
    _Format("a YAML file", r"---\s*\n|(nodes|edges|links):\s*\n\s*- "),
    _Format("a graph6 file", r">>(di)?graph6<<|(&?[?-~]+\s*)\Z", "networkx.read_graph6", (".g6", ".d6")),
    _Format("a sparse6 file", r">>sparse6<<|:[?-~]+\s*\Z", "networkx.read_sparse6", (".s6",)),
    _Format("a UCINET DL file", r"dl[\s,]+(n|nr|nm|format)\s*(=|\d)", "igraph.Graph.Read_DL"),
    _Format("a VNA file", r"\*(node|tie) data"),
    _Format("a GDF file", r"nodedef>"),
    _Format("a Tulip file", r"\(tlp\s"),
    _Format("a LEDA file", r"leda\.graph", "networkx.read_leda"),
    _Format("an OBO ontology", r"format-version:|([\w-]+: [^\n]*\s+)*\[(term|typedef)\]"),
    _Format("a DIMACS file", r"(c( [^\n]*)?\n\s*)*p\s+[a-z]+\s+\d+\s+\d+"),
    _Format("a SIF file", r"([^\n\t ]+[\t ]+(pp|pd|pr|rc|cr|gl|pm|mp)[\t ][^\n]+\n){2}", None, (".sif",)),
    _Format("a Trivial Graph Format file", r"(\d+( +[^\d\s][^\n]*)?\n)+#\s*\n", None, (".tgf",)),
    _Format("an LGL file", r"(# \S+\n([^\s#,;]+( [\d.e-]+)?\n)+){3}", "igraph.Graph.Read_Lgl", (".lgl",)),
    _Format("a METIS file", None, None, (".metis",)),
    _Format("a multiline adjacency list", r"(\S+ 0\n)*\S+ \d+\n\S+ \{", "networkx.read_multiline_adjlist"),
)
_BINARY = {
    NUMPY: _Format("a NumPy npy file", None, "numpy.load"),
    rb"PK\x03\x04.{26}[\w/ -]+\.npy": _Format("a NumPy npz file", None, "scipy.sparse.load_npz or numpy.load"),
    rb"PK\x03\x04.{26}[^\0]*data\.pkl": _Format("a PyTorch file, a kind of pickle", None, "torch.load"),
    PICKLE: _Format("a Python pickle", None),
    rb"\xe2\x9b\xbe gt": _Format("a graph-tool file", None),
    R_DATA: _Format("an R data file", None),
    MATLAB: _Format("a MATLAB file", None, "scipy.io.loadmat"),
}


def head_of(data: bytes) -> str:
    """The start of a file, as far as signatures need it: its ASCII characters are right in any encoding."""
    head = data[:_HEAD]
    for mark in _MARKS:
        head = head.removeprefix(mark)
    return re.sub(r"\r+\n?", "\n", head.replace(b"\0", b"").decode("utf-8", "replace")).lstrip()


def without_comments(head: str) -> str:
    return _COMMENTS.sub("", head, count=1)


def refuse_other_graphs(data: bytes, path: Path) -> None:
    for signature, found in _BINARY.items():
        if re.match(signature, data[:_HEAD], re.DOTALL):
            raise _refusal(found, path)
    head = head_of(data)
    starts = (head, without_comments(head))
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    for found in (*_TREES, *_TEXT):
        signed = found.signature and any(re.match(found.signature, s, re.IGNORECASE | re.DOTALL) for s in starts)
        if signed or suffix in found.suffixes:
            raise _refusal(found, path)


def _refusal(found: _Format, path: Path) -> ValueError:
    if found in _TREES:
        return ValueError(f"{path} is {found.name}, not an edge list. Pass it with --tree, or open it with read_tree.")
    in_python = (
        f" Or open it in Python with {found.reader}, and pass the result to an embedder." if found.reader else ""
    )
    return ValueError(f"{path} is {found.name}, which is not read. {_SAVE}{in_python}")
