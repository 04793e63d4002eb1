"""What of OpenDSS's language is passed on, skipped or refused. Anything else is an error.

With every permission off, OpenDSS still writes files for `export`, `save`, `show`, `dump`,
`debugtrace`, `action=dblsave` and demand reports, and `usermodel=` still loads a library. So these
lists name what is allowed, and a word that a later OpenDSS adds is not.
"""


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


RUNS_CODE = _set("doscmd usermodel shaftmodel dynadll")

PLAIN_COMMANDS = _set("clear calcvoltagebases makebuslist reprocessbuses setloadandgenkv")
# They write, show or compute something, and leave the circuit as it is.
IDLE_COMMANDS = _set("""
save show plot reset dump help quit ? panel sample about buildy get init export fileedit voltages
currents powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses formedit totals
classes userclasses zsc zsc10 zscrefresh ysc puvoltages varvalues varnames buscoords interpolate
alignfile top rotate vdiff summary distribute di_plot comparecases yearlycurves visualize closedi
addbusmarker uuids cvrtloadshapes nodediff setbusxy latlongcoords pstcalc variable clearbusmarkers
relcalc cleanup nodelist calcincmatrix calcincmatrix_o refine_buslevels calclaplacian
exportoverloads exportvviolations zsc012 allpceatbus allpdeatbus totalpowers giscoords comhelp wait
_showcontrolqueue
""")

OPTIONS = _set("""
voltagebases defaultbasefrequency basefrequency earthmodel longlinecorrection loadmult genmult
allocationfactors cfactors controlmode maxcontroliter maxiterations
""")
# Unless their values start so, OpenDSS would solve something other than the circuit as written.
SNAPSHOT = {"mode": "s", "year": "0", "cktmodel": "m", "loadmodel": "p"}

CLASSES = _set("""
circuit linecode xycurve tcc_curve wiredata cndata tsdata linespacing linegeometry xfmrcode line
vsource load transformer regcontrol capacitor reactor capcontrol generator storage relay recloser
fuse swtcontrol pvsystem autotrans invcontrol expcontrol
""")
# Meters, and the shapes of time series and harmonics, play no part in a snapshot.
IDLE_CLASSES = _set("""
monitor energymeter sensor loadshape tshape priceshape growthshape spectrum dynamicexp
""")

IDLE_PROPERTIES = _set("""
yearly daily duty dutystart growth cvrcurve tyearly tdaily tduty spectrum controlsignal debugtrace
eventlog userdata shaftdata dynadata dynamiceq dynout wdgcurrents faultrate pctperm repair seasons
ratings normamps emergamps linetype numcust relweight sub subname thermal flrise hsrise n m class
%mean %stddev vminnorm vminemerg %seriesrl puxharm xrharm scantype
""")
PROPERTIES = _set("""
%charge %cutin %cutout %discharge %effcharge %effdischarge %fuel %idlingkvar %idlingkw %imag
%kwrated %loadloss %noloadloss %pminkvarmax %pminnovars %pmpp %r %reserve %rs %stored %x 46%pickup
46baseamps 46isqt 47%pickup action activepchangetolerance allocationfactor amplimit amplimitgain
angle argrahiv argralowv avgwindowlen b0 b1 balanced band bank basefreq basekv basemva breakertime
bus bus1 bus2 buses c0 c1 c_array capacitor capradius cfactor chargetrigger cmatrix cncable cncables
cogen combimode cond conn conns controlmode controlmodel core ctphase ctprim ctratio cuf cvrvars
cvrwatts d dbvmax dbvmin deadtime delay delayoff deltap_factor deltaq_factor derlist diacable diains
diam diashield diastrand dischargetrigger dispmode dispvalue distreverse doc_delayinner
doc_p1blocking doc_phasecurveinner doc_phasetripinner doc_tdphaseinner doc_tiltanglehigh
doc_tiltanglelow doc_tripsettinghigh doc_tripsettinglow doc_tripsettingmag dynreacavgwindowlen
earthmodel effcurve element emerghkva enabled epsr forceon frequency fuelkwh fusecurve geometry
gmrac gmrstrand gmrunits groundcurve grounddelayed groundfast groundinst groundtrip h harm
hysteresis_offset inslayer inversetime irradiance isc1 isc3 k kp kron kv kva kvar kvarmax kvarmaxabs
kvas kvbase kvdc kvs kw kwh kwhdays kwhrated kwhstored kwrated lcurve ldc_z leadlag length like
limitcurrent linecode lmh lock lpftau maxkvar maxtap maxtapchange mground minkvar mintap mode model
monbus monbusesvbase monitoredobj monitoredterm monvoltagecalc mphase mva mvasc1 mvasc3 nconds
neutral normal normhkva nphases npts numfast numsteps numtaps offsetting onsetting overtrip
overvoltcurve p-tcurve parallel pctminkvar pf pfpriority phasecurve phasedelayed phasefast phaseinst
phases phasetrip pitol pmpp points ppm_antifloat preferq ptphase ptratio pu puz0 puz1 puz2 puzideal
pvfactor pvsystemlist qbias qmaxlag qmaxlead r r0 r1 rac radius radunits ratedcurrent
rateofchangemode rcurve rdc rdcohms recloseintervals reduce refreactivepower refuel remoteptratio
reset rev_z revband revdelay reversible revneutral revr revthreshold revvreg revx rg rho
risefalllimit rmatrix rneut rp rstrand runits safemode safevoltage sequence shots slope spacing
state states status switch switchedobj switchedterm t_array tap tapdelay tapelap tapelayer tapnum
taps tapwinding tdgrdelayed tdgrfast tdground tdphase tdphdelayed tdphfast temperature terminal
timechargetrig transformer tresponse tscable tscables type undertrip undervoltcurve units usefuel
varchangetolerance varfollowinverter variable vbus vlimit vlowpu vmax vmaxpu vmin vminpu
voltage_curvex_ref voltagechangetolerance voltoverride voltwatt_curve voltwattch_curve voltwattyaxis
vpu vreg vregmax vregmin vregtau vsetpoint vv_refreactivepower vvc_curve1 wattpf_curve wattpriority
wattvar_curve wdg winding windings wire wires x x0 x0r0 x1 x12 x13 x1r1 x23 xarray xd xdp xdpp xfkva
xfmrcode xg xhl xht xhx xl xlt xmatrix xneut xrconst xrdp xscale xscarray xshift xxt y yarray yscale
yshift z z0 z0ang z0mag z1 z1ang z1mag z2 zipv
""")
