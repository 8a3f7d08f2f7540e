"""Write data/hard_inputs/metadata.root, and print what ROOT reads from it. It needs ROOT."""

import numpy as np
import ROOT

# The file records its own path, so run this in its folder.
PATH = "metadata.root"
X = [0.5, 0.5, 0.5, 1.5, 1.5, 2.5]
# Python must not delete what ROOT has yet to write.
kept = []


def tree(name, **branches):
    """Each branch is a leaf list, and its rows."""
    made, buffers = ROOT.TTree(name, ""), {}
    for key, (leaves, rows) in branches.items():
        buffers[key] = np.zeros(np.size(rows[0]))
        made.Branch(key, buffers[key], leaves)
    for entry in range(len(rows)):
        for key, (_, rows) in branches.items():
            buffers[key][:] = rows[entry]
        made.Fill()
    kept.append((made, buffers))
    return made


def histogram(name, contents, title=""):
    made = ROOT.TH1D(name, title, 3, 0, 3)
    made.SetDirectory(ROOT.nullptr)
    made.Sumw2()
    for x, count in zip((0.5, 1.5, 2.5), contents, strict=True):
        for _ in range(count):
            made.Fill(x)
    kept.append(made)
    return made


def write_trees():
    x = {"x": ("x/D", X)}
    made = tree("weighted", **x, w=("w/D", [1, 1, 2, 2, 2, 4]))
    made.SetWeight(0.25)
    made.Write()

    made = tree("weightless", **x)
    made.SetWeight(0)
    made.Write()

    made = tree("aliased", **x, Y=("Y/D", [0.5] * 6), z=("z/D", [0.5] * 6))
    for name, formula in {"y": "3 - x", "twice": "2 * y", "z": "x", "loop": "loop + 1"}.items():
        made.SetAlias(name, formula)
    made.SetAlias("foreign", "TMath::Gaus(x)")
    made.Write()

    tree("extra", y=("y/D", X[::-1])).Write()
    made = tree("befriended", **x, Y=("Y/D", [0.5] * 6))
    made.AddFriend("extra")
    made.Write()

    for name, kind in (("entry_list", ROOT.TEntryList), ("event_list", ROOT.TEventList)):
        made, chosen = tree(name, **x), kind(f"of_{name}", "")
        for entry in (0, 5):
            chosen.Enter(entry)
        (made.SetEntryList if kind is ROOT.TEntryList else made.SetEventList)(chosen)
        kept.append(chosen)
        made.Write()

    tree(
        "leaves",
        mu=("pt/D:iso[2]/D", [(it, 0.5, it) for it in X]),
        el=("pt/D:eta/D", [(3 - it, it) for it in X]),
        single=("leaf/D", X),
    ).Write()


def write_histograms():
    made = histogram("normalised", [3, 2, 1])
    made.SetNormFactor(60)
    made.Write()
    made = histogram("zoomed", [3, 2, 1])
    made.GetXaxis().SetRange(2, 3)
    made.Write()
    made = histogram("averaged", [3, 2, 1])
    made.SetBit(ROOT.TH1.kIsAverage)
    made.Write()
    ROOT.TProfile("profile", "", 3, 0, 3).Write()
    for name, titles in (("bdt_nn", ";BDT;NN"), ("nn_bdt", ";NN;BDT")):
        made = ROOT.TH2D(name, titles, 2, 0, 1, 2, 0, 1)
        made.Sumw2()
        made.Fill(*((0.25, 0.75) if name == "bdt_nn" else (0.75, 0.25)))
        made.Write()


def write_drawings(file):
    stack = ROOT.THStack("stack", "")
    stack.Add(histogram("top", [5, 3, 1]))
    stack.Add(histogram("fakes", [2, 2, 2]))
    stack.Write()
    canvas = ROOT.TCanvas("canvas", "")
    canvas.Divide(1, 2)
    canvas.cd(1)
    stack.Draw("hist")
    data = histogram("data", [8, 4, 3])
    data.Draw("e same")
    data.Draw("axis same")
    legend = ROOT.TLegend(0.6, 0.6, 0.9, 0.9)
    legend.AddEntry(data, "Data")
    legend.Draw()
    canvas.cd(2)
    histogram("twin", [1, 1, 1]).Draw()
    histogram("twin", [2, 1, 1]).Draw("same")
    canvas.Update()
    file.mkdir("plots").WriteObject(canvas, "canvas")
    plain = ROOT.TCanvas("plain", "")
    histogram("signal", [0, 1, 4]).Draw()
    file.WriteObject(plain, "plain")


ROOT.gROOT.SetBatch()
with ROOT.TFile(PATH, "recreate") as file:
    write_trees()
    write_histograms()
    write_drawings(file)
with ROOT.TFile(PATH) as file:
    for name, formula in [
        *[(it, "x") for it in ("weighted", "entry_list", "event_list")],
        *[("aliased", it) for it in ("y", "twice", "z")],
        ("befriended", "y"),
        *[("leaves", it) for it in ("mu.pt", "el.pt", "pt", "eta", "mu.iso[1]", "leaf")],
    ]:
        file[name].Draw(f"{formula}>>drawn(3,0,3)", "", "goff")
        print(name, formula, [file.Get("drawn").GetBinContent(it) for it in (1, 2, 3)])
    for name in ("normalised", "zoomed"):
        added = histogram("added", [0, 0, 0])
        added.Add(file[name])
        print(name, file[name].GetBinContent(1), file[name].Integral(), added.Integral())
